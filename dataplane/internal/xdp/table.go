package xdp

import (
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// mmapArray maps a BPF array into this process. T has the layout of its values.
func mmapArray[T any](p *Path, array *ebpf.Map) ([]T, error) {
	var value T
	if unsafe.Sizeof(value) != uintptr(array.ValueSize()) || array.ValueSize()%8 != 0 {
		return nil, fmt.Errorf("%T does not have the layout of %s", value, array)
	}
	length := int(array.MaxEntries() * array.ValueSize())
	memory, err := unix.Mmap(array.FD(), 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", array, err)
	}
	p.mappings = append(p.mappings, memory)
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), array.MaxEntries()), nil
}

// table gives each value in use one index in a BPF map, which all its users share. It counts those users.
type table[V comparable] struct {
	// what names the values in an error.
	what  string
	limit int
	write func(index uint16, value V) error
	// shared is the memory of the map, if it is an array.
	shared []V

	indexOf map[V]uint16
	entries []entry[V]
	free    []uint16
}

type entry[V comparable] struct {
	value V
	users int
}

func newTable[V comparable](what string, limit int, write func(uint16, V) error) *table[V] {
	return &table[V]{what: what, limit: limit, write: write, indexOf: map[V]uint16{}}
}

// sharedTable returns a table in a BPF array.
func sharedTable[V comparable](p *Path, what string, array *ebpf.Map) (*table[V], error) {
	values, err := mmapArray[V](p, array)
	t := newTable(what, len(values), func(index uint16, value V) error {
		values[index] = value
		return nil
	})
	t.shared = values
	return t, err
}

// fullError means that a table has no free index.
type fullError struct {
	what  string
	limit int
}

func (e fullError) Error() string { return fmt.Sprintf("more than %d %s are in use", e.limit, e.what) }

// acquire begins one use of a value, and returns its index.
func (t *table[V]) acquire(value V) (uint16, error) {
	if index, found := t.indexOf[value]; found {
		t.entries[index].users++
		return index, nil
	}

	if len(t.free) == 0 {
		if len(t.entries) == t.limit {
			return 0, fullError{what: t.what, limit: t.limit}
		}
		t.free = append(t.free, uint16(len(t.entries)))
		t.entries = append(t.entries, entry[V]{})
	}
	last := len(t.free) - 1
	index := t.free[last]
	if err := t.write(index, value); err != nil {
		return 0, err
	}
	t.free = t.free[:last]
	t.indexOf[value] = index
	t.entries[index] = entry[V]{value: value, users: 1}
	return index, nil
}

// release ends one use. No frame may still depend on that use.
func (t *table[V]) release(index uint16) {
	e := &t.entries[index]
	e.users--
	if e.users == 0 {
		if t.indexOf[e.value] == index {
			delete(t.indexOf, e.value)
		}
		t.free = append(t.free, index)
	}
}

// adopt records one use of an index that an earlier process wrote, and reports false if it is out of range.
// [table.rebuildFreeList] must follow the last.
func (t *table[V]) adopt(index uint16, value V) bool {
	if int(index) >= t.limit {
		return false
	}
	for len(t.entries) <= int(index) {
		t.entries = append(t.entries, entry[V]{})
	}
	t.entries[index] = entry[V]{value: value, users: t.entries[index].users + 1}
	t.indexOf[value] = index
	return true
}

// adoptShared is adopt for a table in an array, from which it reads the value.
func (t *table[V]) adoptShared(index uint16) (value V, ok bool) {
	if int(index) < len(t.shared) {
		value = t.shared[index]
	}
	return value, t.adopt(index, value)
}

func (t *table[V]) rebuildFreeList() {
	for index, e := range t.entries {
		if e.users == 0 {
			t.free = append(t.free, uint16(index))
		}
	}
}

func (t *table[V]) used() int { return len(t.entries) - len(t.free) }
