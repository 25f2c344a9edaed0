"""What a picture is: its axes, range, noise, tone curve and tiles."""
