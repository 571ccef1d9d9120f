"""What each command does, with its folder and its terminal."""
