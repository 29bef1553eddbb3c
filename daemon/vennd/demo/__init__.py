"""What `vennd demo` runs on: a simulated city, and a daemon that lasts as long as the demo."""
