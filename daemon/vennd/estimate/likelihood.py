"""Maximum likelihood (Cohen and Kaplan, section 8)."""
