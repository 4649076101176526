"""AC physics: the OPF, its real time, and the check of any plan by a power flow."""
