"""What a problem is made of: its bounds, its field with that field's domain and derivatives, and its precision."""
