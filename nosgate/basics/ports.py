"""Ports whose use is common knowledge, from the IANA's register."""

DNS_PORT, NTP_PORT, DHCP_PORTS = 53, 123, [67, 68]
ENCRYPTED_DNS_PORT = 853  # over TLS or QUIC
FIRST_UNPRIVILEGED_PORT = 1024
FIRST_EPHEMERAL_PORT = 32_768  # from here on systems pick their clients' ports, and few services listen
WEB_PORTS = [80, 443]
# Programs hold these open all day: mail (143, 993), MQTT (1883, 8883), DNS over TLS (853), SIP (5060, 5061), STUN (3478),
# chat and push (5222, 5223, 5228), and VPNs (500, 1194, 4500, and WireGuard's customary 51820).
ALWAYS_ON_PORTS = [143, 500, 853, 993, 1194, 1883, 3478, 4500, 5060, 5061, 5222, 5223, 5228, 8883, 51_820]
# People use these for hours, by hand: FTP, SSH, mail (25, 110, 465, 587, 995), file shares and remote desktops.
SERVICE_PORTS = [21, 22, 25, 110, 445, 465, 587, 995, 3389, 5900]
COMMON_PORTS = [*WEB_PORTS, DNS_PORT, NTP_PORT, *ALWAYS_ON_PORTS]
FILE_SHARING_PORTS = [139, 445, 548, 873, 2049, 3260]  # SMB, AFP, rsync, NFS and iSCSI
WORKSTATION_PORTS = [137, 138, 5355]  # NetBIOS and LLMNR, by which desktop systems find each other
BITTORRENT_PORTS = [*range(6881, 6890), 6969, 51_413]  # those that many of its programs have in common
