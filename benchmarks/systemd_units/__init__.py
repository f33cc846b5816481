"""Both units of `service/` under a real systemd, in a throwaway container."""
