package xdp

import (
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// share maps a BPF array into this process. T has the layout of its values.
func share[T any](p *Path, array *ebpf.Map) ([]T, error) {
	var value T
	if unsafe.Sizeof(value) != uintptr(array.ValueSize()) || array.ValueSize()%8 != 0 {
		return nil, fmt.Errorf("%T does not have the layout of %s", value, array)
	}
	memory, err := unix.Mmap(array.FD(), 0, int(array.MaxEntries()*array.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", array, err)
	}
	p.mappings = append(p.mappings, memory)
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), array.MaxEntries()), nil
}

// table gives each value in use one place in a BPF map, which all its users share.
type table[V comparable] struct {
	what  string
	limit int
	write func(place uint16, value V) error
	// shared is the memory of the map, if it is an array.
	shared []V

	places  map[V]uint16
	entries []entry[V]
	free    []uint16
}

type entry[V comparable] struct {
	value V
	users int
}

func newTable[V comparable](what string, limit int, write func(uint16, V) error) *table[V] {
	return &table[V]{what: what, limit: limit, write: write, places: map[V]uint16{}}
}

// sharedTable returns a table in a BPF array.
func sharedTable[V comparable](p *Path, what string, array *ebpf.Map) (*table[V], error) {
	values, err := share[V](p, array)
	t := newTable(what, len(values), func(place uint16, value V) error {
		values[place] = value
		return nil
	})
	t.shared = values
	return t, err
}

// fullError means that a table has no free place.
type fullError struct {
	what  string
	limit int
}

func (e fullError) Error() string { return fmt.Sprintf("more than %d %s are in use", e.limit, e.what) }

func (t *table[V]) acquire(value V) (uint16, error) {
	place, found := t.places[value]
	if !found {
		if len(t.free) == 0 {
			if len(t.entries) == t.limit {
				return 0, fullError{t.what, t.limit}
			}
			t.free = append(t.free, uint16(len(t.entries)))
			t.entries = append(t.entries, entry[V]{})
		}
		place = t.free[len(t.free)-1]
		if err := t.write(place, value); err != nil {
			return 0, err
		}
		t.free, t.places[value], t.entries[place].value = t.free[:len(t.free)-1], place, value
	}
	t.entries[place].users++
	return place, nil
}

// release ends one use. No frame may still depend on that use.
func (t *table[V]) release(place uint16) {
	e := &t.entries[place]
	e.users--
	if e.users == 0 {
		if t.places[e.value] == place {
			delete(t.places, e.value)
		}
		t.free = append(t.free, place)
	}
}

// adopt records one use of a place that an earlier process wrote, if there is such a place.
// [table.reckonFree] must follow the last.
func (t *table[V]) adopt(place uint16, value V) bool {
	if int(place) >= t.limit {
		return false
	}
	for len(t.entries) <= int(place) {
		t.entries = append(t.entries, entry[V]{})
	}
	t.entries[place] = entry[V]{value, t.entries[place].users + 1}
	t.places[value] = place
	return true
}

func (t *table[V]) adoptShared(place uint16) (value V, ok bool) {
	if int(place) < len(t.shared) {
		value = t.shared[place]
	}
	return value, t.adopt(place, value)
}

func (t *table[V]) reckonFree() {
	for place, e := range t.entries {
		if e.users == 0 {
			t.free = append(t.free, uint16(place))
		}
	}
}

func (t *table[V]) used() int { return len(t.entries) - len(t.free) }
