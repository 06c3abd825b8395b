"""The code behind `srtm.plot`. It imports matplotlib only when it draws."""
