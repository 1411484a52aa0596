"""How ArduCopter and PX4 fly a route, whether that is safe, and the link that streams setpoints to them."""
