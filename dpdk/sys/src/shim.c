#include "shim.h"

#include <rte_interrupts.h>
#include <rte_version.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

#define SAME_PLACE(field)                                                                          \
    _Static_assert(offsetof(struct capcache_mbuf, field) == offsetof(struct rte_mbuf, field) &&    \
                       sizeof((struct capcache_mbuf *)0)->field ==                                 \
                           sizeof((struct rte_mbuf *)0)->field,                                    \
                   "this DPDK has moved the mbuf's " #field)
SAME_PLACE(buf_addr);
SAME_PLACE(data_off);
SAME_PLACE(nb_segs);
SAME_PLACE(ol_flags);
SAME_PLACE(packet_type);
SAME_PLACE(pkt_len);
SAME_PLACE(data_len);
SAME_PLACE(vlan_tci);
SAME_PLACE(buf_len);
SAME_PLACE(next);
SAME_PLACE(tx_offload);

int capcache_errno(void) { return rte_errno; }

const char *capcache_driver_folder(void) { return RTE_EAL_PMD_PATH; }

bool capcache_link(uint16_t port, uint32_t *speed)
{
    struct rte_eth_link link = {0};
    bool up = rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
    *speed = link.link_speed;
    return up;
}

uint16_t capcache_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
    return rte_eth_rx_burst(port, queue, mbufs, count);
}

uint16_t capcache_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
    return rte_eth_tx_burst(port, queue, mbufs, count);
}

int capcache_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count)
{
    return rte_pktmbuf_alloc_bulk(pool, mbufs, count);
}

void capcache_free(struct rte_mbuf *mbuf) { rte_pktmbuf_free(mbuf); }

struct rte_mempool *capcache_pool_create(const char *name, unsigned count, unsigned cache,
                                         uint16_t room, int socket, bool dma)
{
    if (dma)
        return rte_pktmbuf_pool_create(name, count, cache, 0, room, socket);
    /* One mbuf to each 4 KiB page would put every header in the same set of the L1 cache. */
    struct rte_pktmbuf_pool_private private = {.mbuf_data_room_size = room};
    return rte_mempool_create(name, count, sizeof(struct rte_mbuf) + room, cache, sizeof private,
                              rte_pktmbuf_pool_init, &private, rte_pktmbuf_init, NULL, socket,
                              RTE_MEMPOOL_F_NO_IOVA_CONTIG);
}

static bool was_reset[RTE_MAX_ETHPORTS];

static int note_reset(uint16_t port, enum rte_eth_event_type event __rte_unused,
                      void *argument __rte_unused, void *result __rte_unused)
{
    __atomic_store_n(&was_reset[port], true, __ATOMIC_RELAXED);
    return 0;
}

int capcache_watch_for_reset(uint16_t port)
{
    __atomic_store_n(&was_reset[port], false, __ATOMIC_RELAXED);
    const enum rte_eth_event_type events[] = {RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_INTR_RMV,
                                              RTE_ETH_EVENT_RECOVERY_FAILED};
    int code = 0;
    for (size_t index = 0; code == 0 && index < RTE_DIM(events); index++)
        code = rte_eth_dev_callback_register(port, events[index], note_reset, NULL);
    return code;
}

bool capcache_was_reset(uint16_t port)
{
    return __atomic_load_n(&was_reset[port], __ATOMIC_RELAXED) || rte_eth_dev_is_removed(port);
}

static void (*log_sink)(const char *, size_t);

static ssize_t write_log(void *cookie __rte_unused, const char *text, size_t length)
{
    log_sink(text, length);
    return length;
}

void capcache_log_to(void (*sink)(const char *, size_t))
{
    log_sink = sink;
    FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_log});
    if (stream != NULL)
        rte_openlog_stream(stream);
}

bool capcache_memif_has_ring(uint16_t port, uint16_t queue, bool transmit)
{
#if RTE_VERSION < RTE_VERSION_NUM(24, 12, 0, 0)
    /* The driver has no call for this. A queue has an eventfd exactly while it has a ring. The
     * eventfd's handle is the last pointer in the private `struct memif_queue`, which is zeroed up
     * to 128 octets: the eighth word in 22.11, and the ninth where a counter was added before it. */
    void *const *words = (transmit ? rte_eth_fp_ops[port].txq : rte_eth_fp_ops[port].rxq).data[queue];
    for (int index = 11; words != NULL && index >= 7; index--)
        if ((uintptr_t)words[index] > UINT16_MAX)
            return rte_intr_fd_get(words[index]) >= 0;
    return false;
#else
    (void)port, (void)queue, (void)transmit;
    return true;
#endif
}

static __thread void (*munmap_hook)(void);

void capcache_before_munmap(void (*hook)(void)) { munmap_hook = hook; }

/* Takes the place of the C library's munmap in this process. dpdk/src/gate.rs says why. */
__attribute__((visibility("default"))) int munmap(void *address, size_t length)
{
    if (munmap_hook != NULL)
        munmap_hook();
    return syscall(SYS_munmap, address, length);
}
