"""What is needed to call a server: logins and certificates, the choice of a proxy, and the HTTP client."""
