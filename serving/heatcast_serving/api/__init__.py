"""The HTTP API and the web page. docs/api.md lists the routes and limits."""
