"""What the steps that look for mass share: climbing, and the modes that it has found."""
