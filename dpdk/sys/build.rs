//! Finds DPDK with pkg-config, compiles the shim and generates the bindings.

use std::{env, error::Error, path::PathBuf};

const FUNCTIONS: &str = "capcache_.*|rte_strerror|rte_eal_(init|alarm_set|get_runtime_dir)\
    |rte_thread_(un)?register|rte_dev_(probe|remove)|rte_mempool_avail_count|rte_pktmbuf_free_bulk\
    |rte_eth_dev_(get_port_by_name|info_get|socket_id|configure|adjust_nb_rx_tx_desc)\
    |rte_eth_dev_(start|stop|close|set_link_up|set_link_down)|rte_eth_[rt]x_queue_setup\
    |rte_eth_(promiscuous_enable|allmulticast_enable|macaddr_get|stats_(get|reset))\
    |rte_eth_dev_(set_mc_addr_list|vlan_filter)|rte_eth_xstats_get_(names|by_id)";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src/shim.c");
    println!("cargo::rerun-if-changed=src/shim.h");
    let dpdk = pkg_config::Config::new()
        .atleast_version("22.11")
        .cargo_metadata(false)
        .probe("libdpdk")
        .unwrap_or_else(|error| {
            eprintln!("{error}\nDPDK 22.11 or later was not found. Install libdpdk-dev,");
            eprintln!("libclang-dev and pkg-config, or build with --no-default-features for the");
            eprintln!("offline commands.");
            std::process::exit(1)
        });

    // DPDK's own x86-64 baseline. pkg-config's -march may be that of the machine that built DPDK.
    let mut flags = vec!["-D_GNU_SOURCE".to_owned()];
    if env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64" {
        flags.push("-march=corei7".to_owned());
    }
    flags.extend(dpdk.include_paths.iter().map(|path| format!("-I{}", path.display())));

    cc::Build::new()
        .file("src/shim.c")
        .define("ALLOW_EXPERIMENTAL_API", None)
        .flags(&flags)
        .opt_level(3)
        .try_compile("capcache_shim")?;
    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search=native={}", path.display());
    }
    for library in ["rte_ethdev", "rte_mbuf", "rte_mempool", "rte_eal"] {
        println!("cargo::rustc-link-lib={library}");
    }
    // Logging left the EAL for a library of its own in 23.11.
    if dpdk.libs.iter().any(|library| library == "rte_log") {
        println!("cargo::rustc-link-lib=rte_log");
    }

    bindgen::builder()
        .header("src/shim.h")
        .clang_args(&flags)
        .allowlist_function(FUNCTIONS)
        .allowlist_type("capcache_mbuf")
        .allowlist_var("CAPCACHE_.*|RTE_PKTMBUF_HEADROOM|RTE_ETHER_CRC_LEN")
        .opaque_type("rte_mempool|rte_device|rte_mbuf")
        .derive_default(true)
        .derive_debug(false)
        .generate_comments(false)
        .prepend_enum_name(false)
        .generate()?
        .write_to_file(PathBuf::from(env::var("OUT_DIR")?).join("bindings.rs"))?;
    Ok(())
}
