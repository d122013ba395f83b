"""Maximum likelihood for binary and count outcomes, with effects and their bias."""
