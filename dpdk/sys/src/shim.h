/* What bindgen cannot take from DPDK's headers: inline functions and computed macros. */

#include <rte_config.h>

#include <rte_alarm.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>
#include <stdbool.h>

#define EXPORT(name) static const uint64_t CAPCACHE_##name = RTE_##name
EXPORT(ETH_RX_OFFLOAD_IPV4_CKSUM);
EXPORT(ETH_RX_OFFLOAD_UDP_CKSUM);
EXPORT(ETH_RX_OFFLOAD_SCTP_CKSUM);
EXPORT(ETH_RX_OFFLOAD_SCATTER);
EXPORT(ETH_RX_OFFLOAD_VLAN_FILTER);
EXPORT(ETH_TX_OFFLOAD_IPV4_CKSUM);
EXPORT(ETH_TX_OFFLOAD_UDP_CKSUM);
EXPORT(ETH_TX_OFFLOAD_MULTI_SEGS);
EXPORT(ETH_RSS_IP);
EXPORT(ETH_RSS_IPV4);
EXPORT(ETH_RSS_UDP);
EXPORT(ETH_RSS_SCTP);
EXPORT(ETH_DEV_INTR_RMV);
EXPORT(MBUF_F_RX_VLAN_STRIPPED);
EXPORT(MBUF_F_RX_IP_CKSUM_GOOD);
EXPORT(MBUF_F_RX_IP_CKSUM_BAD);
EXPORT(MBUF_F_RX_L4_CKSUM_GOOD);
EXPORT(MBUF_F_RX_L4_CKSUM_BAD);
EXPORT(MBUF_F_TX_IPV4);
EXPORT(MBUF_F_TX_IPV6);
EXPORT(MBUF_F_TX_IP_CKSUM);
EXPORT(MBUF_F_TX_UDP_CKSUM);
EXPORT(MBUF_L2_LEN_BITS);
EXPORT(PTYPE_L4_MASK);
EXPORT(PTYPE_L4_UDP);
EXPORT(PTYPE_L4_SCTP);
EXPORT(PTYPE_TUNNEL_MASK);
#undef EXPORT
static const uint32_t CAPCACHE_ETH_MQ_RX_RSS = RTE_ETH_MQ_RX_RSS;

/* The fields of rte_mbuf that Rust uses. They have kept their places since 22.11, which shim.c
 * asserts, but each release wraps them in other anonymous unions, which bindgen would name. */
struct capcache_mbuf {
    void *buf_addr;
    uint64_t unused_1;
    uint16_t data_off, unused_2, nb_segs, unused_3;
    uint64_t ol_flags;
    uint32_t packet_type, pkt_len;
    uint16_t data_len, vlan_tci, unused_4[5], buf_len;
    void *unused_5;
    struct capcache_mbuf *next;
    uint64_t tx_offload;
};

int capcache_errno(void);

/* The folder from which the EAL loads drivers; empty if they are linked in. */
const char *capcache_driver_folder(void);

/* Whether the port's link is up, and its speed in Mbit/s. */
bool capcache_link(uint16_t port, uint32_t *speed);

uint16_t capcache_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t capcache_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
int capcache_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count);
void capcache_free(struct rte_mbuf *mbuf);

/* rte_pktmbuf_pool_create, except that without `dma` mbufs may straddle pages. */
struct rte_mempool *capcache_pool_create(const char *name, unsigned count, unsigned cache,
                                         uint16_t room, int socket, bool dma);

/* Starts to watch for a reset of the port by its PF or firmware, or its removal, and tells whether
 * one came. */
int capcache_watch_for_reset(uint16_t port);
bool capcache_was_reset(uint16_t port);

/* Sends DPDK's log to `sink`. */
void capcache_log_to(void (*sink)(const char *text, size_t length));

/* Whether the peer of a connected memif port gave this queue a ring. */
bool capcache_memif_has_ring(uint16_t port, uint16_t queue, bool transmit);

/* Has the calling thread run `hook` before each munmap that it makes from now on. */
void capcache_before_munmap(void (*hook)(void));
