"""What the commands share: options, requests, run folders and the console."""
