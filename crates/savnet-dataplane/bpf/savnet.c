/* The packet path of the ebpf backend. After a change, run ./build to renew savnet.o.
 *
 * The maps' layouts are mirrored in src/ebpf/tables.rs and src/ebpf/trie.rs. Whatever cannot be
 * looked up or parsed passes.
 */

#include <linux/bpf.h>
#include <stdbool.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define SHARED(value) (*(volatile u64 *)&(value))
#define NETWORK16(value) __builtin_bswap16(value)

static void *(*const lookup)(void *map, const void *key) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const update)(void *map, const void *key, const void *value, u64 flags) =
    (void *)BPF_FUNC_map_update_elem;
static u64 (*const clock_ns)(void) = (void *)BPF_FUNC_ktime_get_ns;
static long (*const skb_load)(void *skb, u32 offset, void *to, u32 len, u32 start) =
    (void *)BPF_FUNC_skb_load_bytes_relative;
static long (*const xdp_load)(void *xdp, u32 offset, void *to, u32 len) =
    (void *)BPF_FUNC_xdp_load_bytes;
static long (*const fib_lookup)(void *context, struct bpf_fib_lookup *query, int len, u32 flags) =
    (void *)BPF_FUNC_fib_lookup;

/* The kernel offers fib_lookup only under a licence that it knows. MIT allows this wording. */
char licence[] SECTION("license") = "Dual MIT/GPL";

enum { IPV4, IPV6 };
enum { AF_INET = 2, AF_INET6 = 10 };
enum { ETHER_IPV4 = 0x0800, ETHER_IPV6 = 0x86DD, ETHER_VLAN = 0x8100, ETHER_HEADER = 14 };
enum { UDP = 17, ICMPV6 = 58, VRRP = 112 };
enum { PACKET_OTHERHOST = 3, TC_CONTINUE = -1, TC_DROP = 2 };
enum { DROPS = 1, URPF_LOOSE = 2, URPF_STRICT = 4, ETHERNET = 8 };

#define LINKS 65536
#define PROBES 16
#define INDIRECT 0x9E3779B9
#define SECOND 1000000000ULL
#define SAMPLE_INTERVAL (SECOND / 10)
#define SAMPLE_BURST 100
#define SAMPLE_LIFETIME (600 * SECOND)

/* One filtered interface. A permitted packet reads only the first cache line. */
struct port {
    u64 permitted[2], urpf_exempt[2]; /* By family: the roots of two tries. */
    u64 mode;
    u64 limit_interval; /* Nanoseconds between denied packets that pass; 0 for none. */
    u64 name[2];
    u64 limit_clock, sample_clock[2];
    u64 for_the_daemon[13];
};

struct tally { u64 checked, denied, dropped; };
struct sample_key { u64 name[2], family, source[2]; };
struct sample { u64 count, last; };

struct map { u32 type, key_size, value_size, max_entries, flags; };
#define MAP(name, type, key, value, entries, flags) \
    struct map name SECTION("maps") = {BPF_MAP_TYPE_##type, sizeof(key), sizeof(value), entries, flags}

/* An open-addressed table: an interface index in the upper half, and its port in the lower. */
MAP(savnet_links, ARRAY, u32, u64, LINKS, BPF_F_MMAPABLE);
/* The daemon sets the sizes of these three. */
MAP(savnet_ports, ARRAY, u32, struct port, 1, BPF_F_MMAPABLE);
MAP(savnet_cells, ARRAY, u32, u64, 1, BPF_F_MMAPABLE);
MAP(savnet_tallies, PERCPU_ARRAY, u32, struct tally[2], 1, 0);
MAP(savnet_samples, LRU_HASH, struct sample_key, struct sample, 16384, 0);

/* An IPv4 address takes the first four bytes, and the rest is 0. */
union address { u64 halves[2]; u32 words[4]; u8 bytes[16]; };

struct packet {
    void *context;
    bool xdp;
    u32 offset; /* Of the IP header, under XDP. */
    u32 link, family;
    /* Apart, so that no helper sees this struct and `xdp` stays a constant. */
    union address *source;
};

INLINE bool load(const struct packet *packet, u32 offset, void *to, u32 len)
{
    if (packet->xdp)
        return !xdp_load(packet->context, packet->offset + offset, to, len);
    return !skb_load(packet->context, offset, to, len, BPF_HDR_START_NET);
}

INLINE u64 *cell(u32 index)
{
    return lookup(&savnet_cells, &index);
}

INLINE bool contains(u64 root, const union address *address)
{
    u64 high = __builtin_bswap64(address->halves[0]), low = __builtin_bswap64(address->halves[1]);
    u32 bits = root & 63;
    /* Each shift is in two steps, since one by 64 is undefined. */
    u64 *entry = cell((root >> 8) + (high >> 1 >> (63 - bits)));
    if (!entry)
        return true;
    u64 node = SHARED(*entry);
    high = high << bits | low >> 1 >> (63 - bits);
    low <<= bits;
    if (node >> 32 != INDIRECT)
        return node >> (high >> 58) & 1;

#pragma nounroll
    for (int level = 0; level < 22; level++) {
        u64 slot = 1ULL << (high >> 58);
        u64 *children = cell(node);
        if (!children)
            break;
        if (!(*children & slot)) {
            u64 *members = cell(node + 1);
            return !members || *members & slot;
        }
        u64 *first_child = cell(node + 2);
        if (!first_child)
            break;
        node = *first_child + 3 * __builtin_popcountll(*children & (slot - 1));
        high = high << 6 | low >> 58;
        low <<= 6;
    }
    return true;
}

/* Looks up the route to `to`, as for a packet from `from` on this link. */
INLINE long route(const struct packet *packet, const union address *to, const union address *from,
                  u32 flags, u32 *out)
{
    struct bpf_fib_lookup query = {
        .family = packet->family == IPV4 ? AF_INET : AF_INET6,
        .ifindex = packet->link,
    };
    __builtin_memcpy(query.ipv6_dst, to, sizeof *to);
    __builtin_memcpy(query.ipv6_src, from, sizeof *from);
    long result = fib_lookup(packet->context, &query, sizeof query, flags);
    *out = query.ifindex;
    return result;
}

INLINE bool load_destination(const struct packet *packet, union address *to)
{
    return packet->family == IPV4 ? load(packet, 16, to, 4) : load(packet, 24, to, 16);
}

INLINE bool has_reverse_path(const struct packet *packet, bool strict)
{
    union address anywhere = {};
    u32 out;
    switch (route(packet, packet->source, &anywhere, 0, &out)) {
    case BPF_FIB_LKUP_RET_BLACKHOLE:
    case BPF_FIB_LKUP_RET_UNREACHABLE:
    case BPF_FIB_LKUP_RET_PROHIBIT:
    case BPF_FIB_LKUP_RET_NOT_FWDED:
        return false;
    case BPF_FIB_LKUP_RET_SUCCESS:
    case BPF_FIB_LKUP_RET_NO_NEIGH:
    case BPF_FIB_LKUP_RET_FRAG_NEEDED:
        if (strict && out != packet->link)
            break;
        /* fall through */
    default:
        return true;
    }
    /* Of a multipath route the kernel gave one hop, so ask for one on this link. */
    long result = route(packet, packet->source, &anywhere, BPF_FIB_LOOKUP_OUTPUT, &out);
    bool found = result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH ||
                 result == BPF_FIB_LKUP_RET_FRAG_NEEDED;
    return result == BPF_FIB_LKUP_RET_UNSUPP_LWT || (found && out == packet->link);
}

INLINE bool is_link_local(const union address *address)
{
    return address->bytes[0] == 0xFE && (address->bytes[1] & 0xC0) == 0x80;
}

/* The same traffic as in src/nftables/link_scope.rs. */
INLINE bool is_link_scope(const struct packet *packet)
{
    const union address *from = packet->source;
    union address to = {};
    u8 head[10] = {}, next[4] = {};
    if (!load_destination(packet, &to) || !load(packet, 0, head, sizeof head))
        return true;

    bool if_for_us;
    if (packet->family == IPV4) {
        if (to.words[0] == ~0U || (to.bytes[0] == 224 && !to.bytes[1] && !to.bytes[2]))
            return true;
        bool first_fragment = !(head[6] & 0x1F) && !head[7];
        bool has_port = head[9] == UDP && first_fragment && load(packet, (head[0] & 15) * 4, next, 4);
        u16 port = next[2] << 8 | next[3];
        if_for_us = head[9] == VRRP || (has_port && (port == 67 || port == 68)) ||
                    (from->bytes[0] == 169 && from->bytes[1] == 254);
        if_for_us &= to.bytes[0] >> 4 != 14;
    } else {
        if (!(from->halves[0] | from->halves[1]) || is_link_local(from) || is_link_local(&to))
            return true;
        if (to.bytes[0] == 0xFF)
            return (to.bytes[1] & 15) == 2;
        load(packet, 40, next, 4);
        u16 port = next[2] << 8 | next[3];
        if_for_us = head[6] == VRRP || (head[6] == UDP && (port == 546 || port == 547)) ||
                    (head[6] == ICMPV6 && next[0] >= 133 && next[0] <= 137);
    }
    if (!if_for_us)
        return false;
    u32 out;
    long result = route(packet, &to, from, 0, &out);
    return result == BPF_FIB_LKUP_RET_NOT_FWDED || result == BPF_FIB_LKUP_RET_FWD_DISABLED;
}

/* Admits one event per interval, and `burst` nanoseconds' worth at once. Two CPUs that race here
 * may both be admitted. */
INLINE bool admit(u64 *clock, u64 interval, u64 burst, u64 now)
{
    u64 full_at = SHARED(*clock);
    if (full_at < now)
        full_at = now;
    if (full_at + interval > now + burst)
        return false;
    SHARED(*clock) = full_at + interval;
    return true;
}

INLINE void sample(const struct packet *packet, const struct port *port, u64 now)
{
    const u64 *source = packet->source->halves;
    struct sample_key key = {{port->name[0], port->name[1]}, packet->family, {source[0], source[1]}};
    struct sample *known = lookup(&savnet_samples, &key), fresh = {1, now};
    if (known && now < known->last + SAMPLE_LIFETIME) {
        known->count++;
        known->last = now;
    } else {
        update(&savnet_samples, &key, &fresh, BPF_ANY);
    }
}

INLINE bool find_port(u32 link, u32 *number)
{
#pragma nounroll
    for (u32 probe = 0; probe < PROBES; probe++) {
        u32 index = (link + probe) % LINKS;
        u64 *slot = lookup(&savnet_links, &index);
        u64 entry = slot ? SHARED(*slot) : 0;
        *number = entry;
        if (entry >> 32 == link)
            return true;
    }
    return false;
}

/* Returns whether the packet is to be dropped. `header` is where it has its IP header if it came
 * over Ethernet. */
INLINE bool check(struct packet *packet, u32 family, const void *header, const void *end)
{
    u32 number;
    if (!find_port(packet->link, &number))
        return false;
    struct port *port = lookup(&savnet_ports, &number);
    struct tally *tally = lookup(&savnet_tallies, &number);
    if (!port || !tally)
        return false;
    u64 mode = SHARED(port->mode);

    packet->family = family;
    const u32 *words = header;
    bool direct = mode & ETHERNET;
    if (family == IPV4 && direct && header + 20 <= end) {
        packet->source->words[0] = words[3];
    } else if (family == IPV6 && direct && header + 40 <= end) {
        for (int word = 0; word < 4; word++)
            packet->source->words[word] = words[2 + word];
    } else if (!(family == IPV4 ? load(packet, 12, packet->source, 4) : load(packet, 8, packet->source, 16))) {
        return false;
    }

    tally += family;
    tally->checked++;
    if (contains(SHARED(port->permitted[family]), packet->source)) {
        if (!(mode & (URPF_LOOSE | URPF_STRICT)) || has_reverse_path(packet, mode & URPF_STRICT) ||
            contains(SHARED(port->urpf_exempt[family]), packet->source))
            return false;
    }
    if (is_link_scope(packet))
        return false;

    tally->denied++;
    u64 now = clock_ns(), interval = SHARED(port->limit_interval);
    if (admit(&port->sample_clock[family], SAMPLE_INTERVAL, SAMPLE_BURST * SAMPLE_INTERVAL, now))
        sample(packet, port, now);
    if (!(mode & DROPS) || (interval && admit(&port->limit_clock, interval, SECOND, now)))
        return false;
    tally->dropped++;
    return true;
}

INLINE bool dispatch(struct packet *packet, u16 ether_type, const void *header, const void *end)
{
    if (ether_type == NETWORK16(ETHER_IPV4))
        return check(packet, IPV4, header, end);
    return ether_type == NETWORK16(ETHER_IPV6) && check(packet, IPV6, header, end);
}

SECTION("classifier")
int savnet_tc(struct __sk_buff *skb)
{
    /* These belong to a macvlan or a VLAN above this link, or to nobody. */
    if (skb->pkt_type == PACKET_OTHERHOST || (skb->vlan_present && skb->vlan_tci & 0xFFF))
        return TC_CONTINUE;
    struct packet packet = {.context = skb, .source = &(union address){}, .link = skb->ifindex};
    void *header = (void *)(long)skb->data + ETHER_HEADER, *end = (void *)(long)skb->data_end;
    return dispatch(&packet, skb->protocol, header, end) ? TC_DROP : TC_CONTINUE;
}

SECTION("xdp.frags")
int savnet_xdp(struct xdp_md *xdp)
{
    struct packet packet = {.context = xdp, .source = &(union address){}, .xdp = true,
                            .offset = ETHER_HEADER, .link = xdp->ingress_ifindex};
    u16 *frame = (void *)(long)xdp->data, *end = (void *)(long)xdp->data_end;
    if (frame + 9 > end)
        return XDP_PASS;
    /* The kernel takes a tag of VLAN 0 for no tag. */
    if (frame[6] == NETWORK16(ETHER_VLAN) && !(frame[7] & NETWORK16(0xFFF))) {
        frame += 2;
        packet.offset += 4;
    }
    return dispatch(&packet, frame[6], frame + 7, end) ? XDP_DROP : XDP_PASS;
}
