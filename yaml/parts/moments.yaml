soblike.Foregrounds:
  moments: true
