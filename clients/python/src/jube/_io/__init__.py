"""The two runtimes. They share their sockets and TLS, and differ only in how they wait."""
