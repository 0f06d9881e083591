"""Logins, certificates and the HTTP client."""
