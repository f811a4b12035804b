/* The few parts of the kernel's BPF interface that the programs use. They are
 * declared here so that the object depends on the compiler alone, and on no
 * installed header. */
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
/* In network byte order. */
typedef u16 be16;
typedef u32 be32;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
/* The verifier checks such a function once, not once per path that calls it. */
#define SEPARATE __attribute__((noinline))
#define PACKED __attribute__((packed))
/* Keeps the compiler from reasoning away a bound that the verifier must see. */
#define OPAQUE(value) asm volatile("" : "+r"(value))
#define swap16 __builtin_bswap16 /* The object is built for little-endian hosts. */
#define swap32 __builtin_bswap32
#define copy __builtin_memcpy
#define ALIGNED(pointer, bytes) __builtin_assume_aligned(pointer, bytes)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
/* For memory that other CPUs and user space write too. */
#define ONCE(place) (*(volatile typeof(place) *)&(place))
#define ADD(place, amount) ((void)__atomic_fetch_add(&(place), amount, __ATOMIC_RELAXED))

/* A map is described by the types of a struct's members. */
#define MAP_NUMBER(name, value) int (*name)[value]
#define MAP_TYPE(name, type) type *name
#define ARRAY(name, kind, flags, element, length) \
	struct {                                  \
		MAP_NUMBER(type, kind);           \
		MAP_NUMBER(map_flags, flags);     \
		MAP_NUMBER(max_entries, length);  \
		MAP_TYPE(key, u32);               \
		MAP_TYPE(value, element);         \
	} name SECTION(".maps")
/* User space maps such an array into its memory, and needs no system call for it. */
#define SHARED_ARRAY(name, element, length) ARRAY(name, MAP_ARRAY, F_MMAPABLE, element, length)
#define PER_CPU_ARRAY(name, element, length) ARRAY(name, MAP_PERCPU_ARRAY, 0, element, length)

enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_PERCPU_ARRAY = 6, MAP_ARRAY_OF_MAPS = 12, MAP_DEVMAP = 14, MAP_RINGBUF = 27 };
enum { F_NOEXIST = 1, F_BROADCAST = 8, F_MMAPABLE = 1024 };
enum { RING_UNREAD_BYTES = 0, RING_READ_POSITION = 2 };
enum { RING_NO_WAKEUP = 1 };
enum { XDP_DROP = 1, XDP_PASS = 2, XDP_REDIRECT = 4 };

struct xdp_md {
	u32 data;
	u32 data_end;
	u32 data_meta;
	u32 ingress_ifindex;
	u32 rx_queue_index;
	u32 egress_ifindex;
};

/* A socket filter is given one. The programs read it only through load_message. */
struct __sk_buff {
	u32 len;
};

/* The kernel widens these 32-bit members to pointers. Loading them in assembly
 * keeps the compiler from treating the result as 32 bits wide. */
#define POINTER_IN(ctx, member)                                                                 \
	({                                                                                      \
		void *pointer;                                                                  \
		asm volatile("%0 = *(u32 *)(%1 + %2)"                                           \
			     : "=r"(pointer)                                                    \
			     : "r"(ctx), "i"(__builtin_offsetof(struct xdp_md, member)));       \
		pointer;                                                                        \
	})
#define FRAME(ctx) POINTER_IN(ctx, data)
#define FRAME_END(ctx) POINTER_IN(ctx, data_end)

INLINE long distance(const void *from, const void *to)
{
	long bytes = to - from;
	OPAQUE(bytes);
	return bytes;
}

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const map_update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static u64 (*const nanoseconds)(void) = (void *)5;
static u32 (*const this_cpu)(void) = (void *)8;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static long (*const load_message)(struct __sk_buff *message, u32 offset, void *to, u32 size) = (void *)26;
static long (*const adjust_head)(struct xdp_md *ctx, int delta) = (void *)44;
static long (*const redirect_map)(void *map, u64 key, u64 flags) = (void *)51;
static long (*const adjust_tail)(struct xdp_md *ctx, int delta) = (void *)65;
static long (*const ringbuf_output)(void *ring, void *data, u64 size, u64 flags) = (void *)130;
static u64 (*const ringbuf_query)(void *ring, u64 what) = (void *)134;
static u64 (*const coarse_nanoseconds)(void) = (void *)160;
static u64 (*const frame_length)(struct xdp_md *ctx) = (void *)188;
static long (*const load_bytes)(struct xdp_md *ctx, u32 offset, void *to, u32 size) = (void *)189;

INLINE void *at_index(void *array, u32 index)
{
	return map_lookup(array, &index);
}
