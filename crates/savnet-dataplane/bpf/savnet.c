/* The packet path of the ebpf backend. After a change, run ./build to renew savnet.o.
 *
 * The entry points are at the end: savnet_tc and savnet_xdp. Each tries passes_at_once first, and
 * gives any other packet to dispatch, check and examine. A packet passes if it cannot be parsed, or
 * if a lookup fails.
 *
 * src/ebpf/abi.rs has the constants and the layout of a port too, and its tests compare them with this
 * file. They read each constant as one plain number. trie.rs and shortcuts.rs describe the tries.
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
#define MOSTLY(condition) __builtin_expect(!!(condition), 1)
#define RARELY(condition) __builtin_expect(!!(condition), 0)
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
static long (*const set_type)(void *skb, u32 type) = (void *)BPF_FUNC_skb_change_type;
static long (*const ipsec_state)(void *skb, u32 index, struct bpf_xfrm_state *to, u32 len, u64 flags) =
    (void *)BPF_FUNC_skb_get_xfrm_state;

/* The daemon sets this. A kernel without IPsec refuses a program that could call its helper. */
const volatile u32 has_ipsec = 0;

/* The kernel offers fib_lookup only under a licence that it knows. MIT allows this wording. */
char licence[] SECTION("license") = "Dual MIT/GPL";

enum { IPV4, IPV6 };
enum { AF_INET = 2, AF_INET6 = 10 };
enum { ETHER_IPV4 = 0x0800, ETHER_IPV6 = 0x86DD, ETHER_VLAN = 0x8100, ETHER_QINQ = 0x88A8 };
enum { ETHER_HEADER = 14, VLAN_TAG = 4, VLAN_ID = 0xFFF, LOOPBACK = 1 };
enum { UDP = 17, ICMPV6 = 58, VRRP = 112 };
enum { DHCP_SERVER = 67, DHCP_CLIENT = 68, DHCPV6_CLIENT = 546, DHCPV6_SERVER = 547 };
enum { FIRST_NEIGHBOR_DISCOVERY = 133, LAST_NEIGHBOR_DISCOVERY = 137, LINK_LOCAL_SCOPE = 2 };
/* Offsets in the IP headers, and their lengths without options. */
enum { IPV4_FRAGMENT = 6, IPV4_PROTOCOL = 9, IPV4_SOURCE = 12, IPV4_DESTINATION = 16, IPV4_HEADER = 20 };
enum { IPV6_NEXT_HEADER = 6, IPV6_SOURCE = 8, IPV6_DESTINATION = 24, IPV6_HEADER = 40 };
enum { PACKET_HOST = 0, PACKET_OTHERHOST = 3, TC_CONTINUE = -1, TC_DROP = 2 };

/* The bits of a port's mode. Its upper 48 bits are the link's Ethernet address, or 0. */
enum {
    DROPS = 1,
    URPF_LOOSE = 2,
    URPF_STRICT = 4,
    ETHERNET = 8,
    BLOCKLIST = 16,      /* Only the daemon reads this. The trie always has the permitted sources. */
    SHARES_SEGMENT = 32, /* The link is a macvlan, or has one. */
};
/* The bits of a port's routing. Its upper half is the index of the link's VRF, or 0. */
enum {
    COUNTS_LOOSE = 1,  /* A packet that fails the loose check is only counted. */
    COUNTS_STRICT = 2, /* A packet that fails only the strict check is only counted. */
    BY_POLICY = 4,     /* There are routing rules. */
    BY_INPUT = 8,      /* A routing rule has `iif`. */
    MULTIPATH = 16,    /* A multipath route has led out of the link. */
    LISTS_LOCAL = 32,  /* The port's trie `local` has the router's addresses. */
};

enum finding { PERMITTED, ONLY_COUNTED, DENIED };
enum verdict {
    PASS,
    /* The IP stack drops the packet, but packet sockets and macvlans still get it, as they do with
     * nftables. A DHCP client reads its offer from such a socket. */
    DISOWN,
    DROP,
};

/* The table of links: its slots, how many of them are searched for one link, and its hash multiplier. */
#define LINKS 65536
#define PROBES 64
#define LINK_HASH 0x9E3779B1

/* A node of a trie decides STRIDE bits. An entry whose upper half is INDIRECT has a node's index. */
#define STRIDE 6
#define NODE_CELLS 3
#define MOST_LEVELS 22
#define INDIRECT 0x9E3779B9
#define ROOT_TABLE_SHIFT 8
#define ROOT_BUCKETS_SHIFT 40

/* A shortcut skips the first SHORTCUT_DEPTH bits of an IPv6 address. */
#define SHORTCUT_DEPTH 42
#define SHORTCUT_HASH 0x9E3779B97F4A7C15ULL
#define BUCKET_CELLS 8

#define SECOND 1000000000ULL
#define SAMPLE_RATE 10
#define SAMPLE_BURST 100
#define SAMPLE_LIFETIME_SECONDS 600
#define SAMPLE_INTERVAL (SECOND / SAMPLE_RATE)
#define SAMPLE_LIFETIME (SAMPLE_LIFETIME_SECONDS * SECOND)

#define MOST_TAGS 8

/* One filtered interface. A permitted packet reads only the first cache line. */
struct port {
    u64 permitted[2];   /* By family: the root of the trie of permitted sources. */
    u64 urpf_exempt[2]; /* By family: the root of the trie of sources that need no reverse path. */
    u64 mode;
    u64 limit_interval; /* Nanoseconds between denied packets that pass; 0 if none passes. */
    u64 name[2];
    u64 limit_clock;     /* The state of `admit` for the rate limit. */
    u64 sample_clock[2]; /* By family: the state of `admit` for sampling. */
    u64 carried[6];      /* What earlier programs counted. Only the daemon reads this. */
    u64 routing[2];      /* By family. */
    u64 local[2];        /* By family: the root of the trie of the router's own addresses. */
    u64 unused[3];
};

struct tally { u64 checked, denied, dropped; };
struct sample_key { u64 name[2], family, source[2]; };
struct sample { u64 count, last; };

struct map { u32 type, key_size, value_size, max_entries, flags; };
#define MAP(name, type, key, value, entries, flags) \
    struct map name SECTION("maps") = {BPF_MAP_TYPE_##type, sizeof(key), sizeof(value), entries, flags}

/* An open-addressed hash table: an interface index in the upper half, and its port in the lower. */
MAP(savnet_links, ARRAY, u32, u64, LINKS, BPF_F_MMAPABLE);
/* The daemon sets the sizes of the other maps. */
MAP(savnet_ports, ARRAY, u32, struct port, 1, BPF_F_MMAPABLE);
MAP(savnet_cells, ARRAY, u32, u64, 1, BPF_F_MMAPABLE);
MAP(savnet_tallies, PERCPU_ARRAY, u32, struct tally[2], 1, 0);
MAP(savnet_samples, LRU_HASH, struct sample_key, struct sample, 1, 0);

/* An IPv4 address takes the first four bytes, and the rest is 0. */
union address { u64 halves[2]; u32 words[4]; u8 bytes[16]; };

struct packet {
    void *context;
    bool xdp;
    bool too_many_tags; /* The frame has more than MOST_TAGS priority tags. */
    /* Where the IP header starts: in the frame under XDP, and behind the first tag under tc. */
    u32 offset;
    u32 link, family;
    /* The source lies outside this struct, so that no helper sees the struct and `xdp` stays a constant. */
    union address *source;
};

INLINE bool load(const struct packet *packet, u32 offset, void *to, u32 len)
{
    if (packet->xdp)
        return !xdp_load(packet->context, packet->offset + offset, to, len);
    return !skb_load(packet->context, packet->offset + offset, to, len, BPF_HDR_START_NET);
}

INLINE u64 *cell(u32 index)
{
    return lookup(&savnet_cells, &index);
}

/* Compares without a branch, so that the processor need not guess which key of a bucket matches. The
 * empty assembly keeps the compiler from bringing the branch back. */
INLINE u64 ones_if_equal(u64 left, u64 right)
{
    u64 difference = left ^ right, negated = -difference;
    asm("" : "+r"(negated));
    u64 differs = (difference | negated) >> 63;
    asm("" : "+r"(differs));
    return differs - 1;
}

/* Returns the cell with the entry for `key`, if the bucket has one. Otherwise `*is_full` says whether
 * the key may be in the next bucket. */
INLINE u64 *search_bucket(u32 bucket, u64 key, bool *is_full)
{
    u64 found = 0, other_key = 0;
#pragma unroll
    for (u32 offset = 0; offset < BUCKET_CELLS; offset += 2) {
        u64 *other = cell(bucket + offset);
        if (RARELY(!other))
            return 0;
        other_key = SHARED(*other);
        found |= ones_if_equal(other_key, key) & (offset + 1);
    }
    *is_full = other_key;
    return RARELY(!found) ? 0 : cell(bucket + found);
}

/* Finds the entry for an IPv6 address's first SHORTCUT_DEPTH bits, if the trie has one. */
INLINE bool take_shortcut(u32 table, u64 buckets, u64 high, u64 *entry)
{
    u64 key = high | ~0ULL >> SHORTCUT_DEPTH;
    u64 hash = (key >> (64 - SHORTCUT_DEPTH)) * SHORTCUT_HASH >> 32;
    u32 bucket = table - ((hash * buckets >> 32) + 2) * BUCKET_CELLS;
    bool is_full = false;
    u64 *value = search_bucket(bucket, key, &is_full);
    if (RARELY(!value && is_full))
        value = search_bucket(bucket + BUCKET_CELLS, key, &is_full);
    if (value)
        *entry = SHARED(*value);
    return value;
}

/* Whether a trie has the address, whose halves are in the host's byte order. */
INLINE bool trie_contains(u64 root, u64 high, u64 low, bool may_have_shortcuts)
{
    u64 node, buckets = root >> ROOT_BUCKETS_SHIFT;
    u32 bits = root & 63, table = root >> ROOT_TABLE_SHIFT;
    if (may_have_shortcuts && buckets && take_shortcut(table, buckets, high, &node)) {
        bits = SHORTCUT_DEPTH;
    } else {
        /* Each shift is in two steps, since one by 64 is undefined. */
        u64 *entry = cell(table + (high >> 1 >> (63 - bits)));
        if (RARELY(!entry))
            return true;
        node = SHARED(*entry);
    }
    /* Shift out the bits that are decided. An entry without a node is a bitmap for the next STRIDE bits. */
    high = high << bits | low >> 1 >> (63 - bits);
    low <<= bits;
    if (node >> 32 != INDIRECT)
        return node >> (high >> (64 - STRIDE)) & 1;

#pragma nounroll
    for (int level = 0; level < MOST_LEVELS; level++) {
        u64 slot = 1ULL << (high >> (64 - STRIDE));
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
        node = *first_child + NODE_CELLS * __builtin_popcountll(*children & (slot - 1));
        high = high << STRIDE | low >> (64 - STRIDE);
        low <<= STRIDE;
    }
    return true;
}

INLINE bool contains(u64 root, const union address *address, bool may_have_shortcuts)
{
    return trie_contains(root, __builtin_bswap64(address->halves[0]),
                         __builtin_bswap64(address->halves[1]), may_have_shortcuts);
}

/* Looks up the route to `to`, as for a packet from `from` on `*link`. Sets `*link` to the link that
 * the route leads out of. */
INLINE long look_up(const struct packet *packet, const union address *to, const union address *from,
                    u32 flags, u32 *link)
{
    struct bpf_fib_lookup query = {
        .family = packet->family == IPV4 ? AF_INET : AF_INET6,
        .ifindex = *link,
    };
    __builtin_memcpy(query.ipv6_dst, to, sizeof *to);
    __builtin_memcpy(query.ipv6_src, from, sizeof *from);
    long result = fib_lookup(packet->context, &query, sizeof query, flags);
    *link = query.ifindex;
    return result;
}

/* The kernel answers only for a link that has `forwarding` set, although IPv6 forwards from the
 * others too. The loopback, or the VRF's device, then stands in for the link. */
INLINE long route(const struct packet *packet, u64 routing, const union address *to,
                  const union address *from, u32 *link)
{
    long result = look_up(packet, to, from, 0, link);
    if (result != BPF_FIB_LKUP_RET_FWD_DISABLED)
        return result;
    *link = routing >> 32 ? routing >> 32 : LOOPBACK;
    return look_up(packet, to, from, 0, link);
}

INLINE bool names_link(long result)
{
    return result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH ||
           result == BPF_FIB_LKUP_RET_FRAG_NEEDED;
}

INLINE bool leads_nowhere(long result)
{
    return result == BPF_FIB_LKUP_RET_BLACKHOLE || result == BPF_FIB_LKUP_RET_UNREACHABLE ||
           result == BPF_FIB_LKUP_RET_PROHIBIT || result == BPF_FIB_LKUP_RET_NOT_FWDED;
}

INLINE bool load_destination(const struct packet *packet, union address *to)
{
    return packet->family == IPV4 ? load(packet, IPV4_DESTINATION, to, 4)
                                  : load(packet, IPV6_DESTINATION, to, 16);
}

/* Routes the reply, as the kernel's rp_filter does. */
INLINE enum finding check_reverse_path(const struct packet *packet, u64 routing, bool strict)
{
    union address from = {};
    u32 link = packet->link;
    if (routing & BY_POLICY) {
        u32 onward = link;
        if (load_destination(packet, &from) &&
            names_link(route(packet, routing, &from, packet->source, &onward))) {
            if (routing & BY_INPUT)
                link = onward;
        } else {
            /* NAT may still change the packet's destination, and with that its routing table. */
            routing |= COUNTS_LOOSE | COUNTS_STRICT;
        }
    }
    long result = route(packet, routing, packet->source, &from, &link);
    if (leads_nowhere(result))
        return routing & COUNTS_LOOSE ? ONLY_COUNTED : DENIED;
    if (!strict || !names_link(result) || link == packet->link)
        return PERMITTED;
    if (routing & MULTIPATH) {
        /* The kernel named only one hop of the route, so ask for a hop on this link. */
        link = packet->link;
        result = look_up(packet, packet->source, &from, BPF_FIB_LOOKUP_OUTPUT, &link);
        if (names_link(result) ? link == packet->link : !leads_nowhere(result))
            return PERMITTED;
    }
    return routing & COUNTS_STRICT ? ONLY_COUNTED : DENIED;
}

INLINE bool is_link_local(const union address *address)
{
    return address->bytes[0] == 0xFE && (address->bytes[1] & 0xC0) == 0x80;
}

/* Returns the destination port, or 0 if the packet has no UDP header. */
INLINE u16 ipv4_udp_port(const struct packet *packet)
{
    u8 head[10], ports[4];
    if (!load(packet, 0, head, sizeof head))
        return 0;
    bool first_fragment = !(head[IPV4_FRAGMENT] & 0x1F) && !head[IPV4_FRAGMENT + 1];
    if (head[IPV4_PROTOCOL] != UDP || !first_fragment ||
        !load(packet, (head[0] & 15) * 4, ports, sizeof ports))
        return 0;
    return ports[2] << 8 | ports[3];
}

/* Whether the packet is one of savnet_rules::link_scope::EXEMPTIONS, apart from IPsec. The tests in
 * proto-tests/tests/proto/filters/link_scope.rs compare this function with that table. */
INLINE bool is_link_scope(const struct packet *packet, const struct port *port)
{
    const union address *from = packet->source;
    union address to = {};
    u8 head[10] = {}, next[4] = {};
    if (!load_destination(packet, &to) || !load(packet, 0, head, sizeof head))
        return true;

    bool exempt_if_local;
    if (packet->family == IPV4) {
        /* To 255.255.255.255 or 224.0.0.0/24. */
        if (to.words[0] == ~0U || (to.bytes[0] == 224 && !to.bytes[1] && !to.bytes[2]))
            return true;
        u16 udp_port = ipv4_udp_port(packet);
        exempt_if_local = head[IPV4_PROTOCOL] == VRRP || udp_port == DHCP_SERVER ||
                           udp_port == DHCP_CLIENT || (from->bytes[0] == 169 && from->bytes[1] == 254);
        /* A route lookup would take a multicast group (224.0.0.0/4) for the router's address. */
        exempt_if_local &= to.bytes[0] >> 4 != 14;
    } else {
        if (!(from->halves[0] | from->halves[1]) || is_link_local(from) || is_link_local(&to))
            return true;
        if (to.bytes[0] == 0xFF)
            return (to.bytes[1] & 15) == LINK_LOCAL_SCOPE;
        load(packet, IPV6_HEADER, next, 4);
        u16 udp_port = next[2] << 8 | next[3];
        exempt_if_local =
            head[IPV6_NEXT_HEADER] == VRRP ||
            (head[IPV6_NEXT_HEADER] == UDP && (udp_port == DHCPV6_CLIENT || udp_port == DHCPV6_SERVER)) ||
            (head[IPV6_NEXT_HEADER] == ICMPV6 && next[0] >= FIRST_NEIGHBOR_DISCOVERY &&
             next[0] <= LAST_NEIGHBOR_DISCOVERY);
    }
    if (!exempt_if_local)
        return false;
    /* A route lookup gives one answer for the router's own addresses and for addresses without a route.
     * If a routing rule could still find a route for those, the daemon lists the router's addresses. */
    u64 routing = SHARED(port->routing[packet->family]);
    if (routing & LISTS_LOCAL)
        return contains(SHARED(port->local[packet->family]), &to, false);
    u32 link = packet->link;
    long result = route(packet, routing, &to, from, &link);
    return result == BPF_FIB_LKUP_RET_NOT_FWDED || result == BPF_FIB_LKUP_RET_FWD_DISABLED;
}

/* The IPsec policy, not the link, decides which sources a decrypted packet may have. */
INLINE bool is_decrypted(const struct packet *packet)
{
    struct bpf_xfrm_state state;
    return !packet->xdp && has_ipsec && !ipsec_state(packet->context, 0, &state, sizeof state, 0);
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

/* Searches `probes` slots of the table of links, and sets `*number` to the link's port. */
INLINE bool find_port(u32 link, u32 probes, u32 *number)
{
#pragma nounroll
    for (u32 probe = 0; probe < probes; probe++) {
        u32 index = ((link * LINK_HASH >> 16) + probe) % LINKS;
        u64 *slot = lookup(&savnet_links, &index);
        u64 entry = slot ? SHARED(*slot) : 0;
        *number = entry;
        if (entry >> 32 == link)
            return true;
    }
    return false;
}

/* `header` is where the packet has its IP header if it came over Ethernet with no tag. */
INLINE bool load_source(const struct packet *packet, u64 mode, const u32 *header, const void *end)
{
    bool direct = mode & ETHERNET;
    if (packet->family == IPV4) {
        if (!direct || (void *)(header + IPV4_HEADER / 4) > end)
            return load(packet, IPV4_SOURCE, packet->source, 4);
        packet->source->words[0] = header[IPV4_SOURCE / 4];
        return true;
    }
    if (!direct || (void *)(header + IPV6_HEADER / 4) > end)
        return load(packet, IPV6_SOURCE, packet->source, 16);
    for (int word = 0; word < 4; word++)
        packet->source->words[word] = header[IPV6_SOURCE / 4 + word];
    return true;
}

/* Checks the list and the reverse path. Only a packet that fails is compared with the exemptions. */
INLINE enum finding examine(const struct packet *packet, const struct port *port, u64 mode)
{
    u32 family = packet->family;
    enum finding finding = DENIED;
    if (packet->too_many_tags)
        return DENIED;
    if (contains(SHARED(port->permitted[family]), packet->source, family == IPV6)) {
        if (!(mode & (URPF_LOOSE | URPF_STRICT)))
            return PERMITTED;
        finding = check_reverse_path(packet, SHARED(port->routing[family]), mode & URPF_STRICT);
        if (finding == PERMITTED ||
            contains(SHARED(port->urpf_exempt[family]), packet->source, false))
            return PERMITTED;
    }
    return is_link_scope(packet, port) || is_decrypted(packet) ? PERMITTED : finding;
}

/* `destination` is the frame's unicast Ethernet address. It is 0 for a group address, and under tc. */
INLINE bool is_for_another_station(u64 destination, u64 mode)
{
    return destination && mode >> 16 && destination != mode >> 16;
}

/* Examines an IP packet, counts it, and applies its port's action. */
INLINE enum verdict check(struct packet *packet, u32 family, u64 destination, bool tagged,
                          const void *header, const void *end)
{
    u32 number;
    if (!find_port(packet->link, PROBES, &number))
        return PASS;
    struct port *port = lookup(&savnet_ports, &number);
    struct tally *tally = lookup(&savnet_tallies, &number);
    if (!port || !tally)
        return PASS;
    u64 mode = SHARED(port->mode);
    if (is_for_another_station(destination, mode))
        return PASS;
    packet->family = family;
    if (!packet->too_many_tags && !load_source(packet, tagged ? 0 : mode, header, end))
        return PASS;

    tally += family;
    tally->checked++;
    enum finding finding = examine(packet, port, mode);
    if (finding == PERMITTED)
        return PASS;

    tally->denied++;
    u64 now = clock_ns(), interval = SHARED(port->limit_interval);
    if (admit(&port->sample_clock[family], SAMPLE_INTERVAL, SAMPLE_BURST * SAMPLE_INTERVAL, now))
        sample(packet, port, now);
    if (finding == ONLY_COUNTED || !(mode & DROPS) ||
        (interval && admit(&port->limit_clock, interval, SECOND, now)))
        return PASS;
    tally->dropped++;
    bool is_offer = family == IPV4 && ipv4_udp_port(packet) == DHCP_CLIENT;
    return is_offer || (!packet->xdp && mode & SHARES_SEGMENT) ? DISOWN : DROP;
}

INLINE bool is_tag(u16 ether_type)
{
    return ether_type == NETWORK16(ETHER_VLAN) || ether_type == NETWORK16(ETHER_QINQ);
}

/* Skips priority tags, and checks the packet behind them if it is IPv4 or IPv6. */
INLINE enum verdict dispatch(struct packet *packet, u16 ether_type, u64 destination,
                             const void *header, const void *end)
{
    /* The kernel treats a frame with any number of tags of VLAN 0 as untagged. */
    bool tagged = is_tag(ether_type);
#pragma nounroll
    for (int count = 0; count < MOST_TAGS && is_tag(ether_type); count++) {
        u16 tag[2];
        if (!load(packet, 0, tag, sizeof tag) || tag[0] & NETWORK16(VLAN_ID))
            return PASS;
        ether_type = tag[1];
        packet->offset += VLAN_TAG;
    }
    packet->too_many_tags = is_tag(ether_type);
    if (ether_type == NETWORK16(ETHER_IPV4) || packet->too_many_tags)
        return check(packet, IPV4, destination, tagged, header, end);
    if (ether_type == NETWORK16(ETHER_IPV6))
        return check(packet, IPV6, destination, tagged, header, end);
    return PASS;
}

/* Nearly every packet comes over Ethernet with no tag, and its list alone permits it. This counts
 * such a packet in a short run of code that keeps its values in registers. It leaves every other
 * packet, uncounted, to `dispatch`. */
INLINE bool passes_at_once(u32 link, u16 ether_type, u64 destination, const void *header,
                           const void *end)
{
    u32 number;
    if (RARELY(!find_port(link, 1, &number)))
        return false;
    struct port *port = lookup(&savnet_ports, &number);
    struct tally *tally = lookup(&savnet_tallies, &number);
    if (RARELY(!port || !tally))
        return false;
    u64 mode = SHARED(port->mode);
    if (RARELY((mode & (ETHERNET | URPF_LOOSE | URPF_STRICT)) != ETHERNET ||
               is_for_another_station(destination, mode)))
        return false;

    if (ether_type == NETWORK16(ETHER_IPV4) && header + IPV4_HEADER <= end) {
        u64 source = __builtin_bswap32(((const u32 *)header)[IPV4_SOURCE / 4]);
        if (RARELY(!trie_contains(SHARED(port->permitted[IPV4]), source << 32, 0, false)))
            return false;
        tally[IPV4].checked++;
        return true;
    }
    if (ether_type == NETWORK16(ETHER_IPV6) && header + IPV6_HEADER <= end) {
        const u64 *source = header + IPV6_SOURCE;
        if (RARELY(!trie_contains(SHARED(port->permitted[IPV6]), __builtin_bswap64(source[0]),
                                  __builtin_bswap64(source[1]), true)))
            return false;
        tally[IPV6].checked++;
        return true;
    }
    return false;
}

SECTION("classifier")
int savnet_tc(struct __sk_buff *skb)
{
    /* Such packets belong to a macvlan or a VLAN above this link, or to nobody. */
    if (skb->pkt_type == PACKET_OTHERHOST || (skb->vlan_present && skb->vlan_tci & VLAN_ID))
        return TC_CONTINUE;
    void *header = (void *)(long)skb->data + ETHER_HEADER, *end = (void *)(long)skb->data_end;
    if (MOSTLY(passes_at_once(skb->ifindex, skb->protocol, 0, header, end)))
        return TC_CONTINUE;
    struct packet packet = {.context = skb, .source = &(union address){}, .link = skb->ifindex};
    enum verdict verdict = dispatch(&packet, skb->protocol, 0, header, end);
    if (verdict == PASS)
        return TC_CONTINUE;
    /* A macvlan in another namespace, which the daemon cannot see, may want a broadcast. */
    if (verdict == DROP && skb->pkt_type == PACKET_HOST)
        return TC_DROP;
    return set_type(skb, PACKET_OTHERHOST) ? TC_DROP : TC_CONTINUE;
}

SECTION("xdp.frags")
int savnet_xdp(struct xdp_md *xdp)
{
    /* In 16-bit words, a frame has its destination at 0, its type at 6, and its payload from 7 on. */
    u16 *frame = (void *)(long)xdp->data, *end = (void *)(long)xdp->data_end;
    if (frame + 7 > end)
        return XDP_PASS;
    enum { GROUP = 1, LOCALLY_ASSIGNED = 2 };
    u64 destination = frame[0] & GROUP ? 0 : frame[0] | (u64)frame[1] << 16 | (u64)frame[2] << 32;
    if (MOSTLY(passes_at_once(xdp->ingress_ifindex, frame[6], destination, frame + 7, end)))
        return XDP_PASS;
    struct packet packet = {.context = xdp, .source = &(union address){}, .xdp = true,
                            .offset = ETHER_HEADER, .link = xdp->ingress_ifindex};
    enum verdict verdict = dispatch(&packet, frame[6], destination, frame + 7, end);
    /* With another destination, the kernel takes the frame for another station's. */
    if (verdict == DISOWN)
        frame[0] = (frame[0] ^ LOCALLY_ASSIGNED) & ~GROUP;
    return verdict == DROP ? XDP_DROP : XDP_PASS;
}
