soblike.Foregrounds:
soblike.EmulatedCMB:
