"""What `--paste staged` adds to a frame: obstacles where they would lie, and ordinary things that look odd."""
