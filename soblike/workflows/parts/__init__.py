"""The parts that several recipes share. Each passes what the builders make to the stages."""
