//! Turns iptables and nftables rules into a configuration folder.
