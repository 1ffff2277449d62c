soblike.Foregrounds:
soblike.FiducialCMB:
