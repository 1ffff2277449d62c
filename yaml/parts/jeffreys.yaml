soblike.Foregrounds:
  jeffreys: true
