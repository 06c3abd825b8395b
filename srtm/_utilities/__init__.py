"""Small tools that know nothing of estimation."""
