"""Making blurry shots whose truth is known."""
