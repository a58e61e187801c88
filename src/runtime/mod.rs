//! Drivers of the engine: DPDK workers and capture replay.
