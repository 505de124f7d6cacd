/* The baselines of the verdict benchmark: a filter on the kernel's LPM trie, and two floors. */

#include <linux/bpf.h>

#define SECTION(name) __attribute__((section(name), used))

static void *(*const lookup)(void *map, const void *key) = (void *)BPF_FUNC_map_lookup_elem;
char licence[] SECTION("license") = "Dual MIT/GPL";

struct map { __u32 type, key_size, value_size, max_entries, flags; };
struct map ipv4 SECTION("maps") = {BPF_MAP_TYPE_LPM_TRIE, 8, 1, 1 << 20, BPF_F_NO_PREALLOC};
struct map ipv6 SECTION("maps") = {BPF_MAP_TYPE_LPM_TRIE, 20, 1, 1 << 20, BPF_F_NO_PREALLOC};
struct map bitmap SECTION("maps") = {BPF_MAP_TYPE_ARRAY, 4, 8, 1 << 18, 0};

SECTION("classifier")
int lpm(struct __sk_buff *skb)
{
    __u32 *header = (void *)(long)skb->data + 14, *end = (void *)(long)skb->data_end;
    if (skb->protocol == __builtin_bswap16(0x0800) && header + 5 <= end)
        return lookup(&ipv4, (__u32[]){32, header[3]}) ? -1 : 2;
    if (skb->protocol == __builtin_bswap16(0x86DD) && header + 10 <= end)
        return lookup(&ipv6, (__u32[]){128, header[2], header[3], header[4], header[5]}) ? -1 : 2;
    return -1;
}

SECTION("classifier")
int empty(struct __sk_buff *skb)
{
    return -1;
}

/* What a lookup among a million /24s costs at the least: one read in a bitmap of 2 MB. */
SECTION("classifier")
int one_read(struct __sk_buff *skb)
{
    __u32 *header = (void *)(long)skb->data + 14, *end = (void *)(long)skb->data_end;
    if (header + 5 > end)
        return -1;
    __u32 source = skb->protocol == __builtin_bswap16(0x0800) ? header[3] : header[2] ^ header[3];
    __u64 *bits = lookup(&bitmap, (__u32[]){source * 0x9E3779B1 >> 14});
    return bits && *bits ? 2 : -1;
}
