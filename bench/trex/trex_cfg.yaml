# TRex on the two veths of the lab, without hugepages. On a NIC, write your own with TRex's
# dpdk_setup_ports.py: port 0 faces the appliance's RAN port, and port 1 its core port.
- version: 2
  port_limit: 2
  interfaces: ["--vdev=net_af_packet0,iface=gen-ran", "--vdev=net_af_packet1,iface=gen-core"]
  low_end: true
  low_end_core: 1
  port_info:
    - {src_mac: "02:00:00:00:00:01", dest_mac: "02:00:00:00:00:02"}
    - {src_mac: "02:00:00:00:00:02", dest_mac: "02:00:00:00:00:01"}
