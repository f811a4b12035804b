package checksum

import (
	"math/rand/v2"
	"strings"
	"testing"
)

// Sums are stored, so a change to this one makes every stored record look damaged.
func TestSumIsStable(t *testing.T) {
	got := Of("tmgis", []byte("key"), []byte("value")).String()
	want := "93c8e55aa849148b" // This is the CRC-64 that xz computes for "\x05tmgis\x03keyvalue".
	if got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func TestSumCoversEveryBitAndBoundary(t *testing.T) {
	record := []byte("tmgiskeyvalue")
	sum := func() Sum { return Of(string(record[:5]), record[5:8], record[8:]) }
	whole := sum()

	for bit := range 8 * len(record) {
		record[bit/8] ^= 1 << (bit % 8)
		if sum() == whole {
			t.Errorf("bit %d is not covered", bit)
		}
		record[bit/8] ^= 1 << (bit % 8)
	}

	if Of("tmgi", []byte("skey"), []byte("value")) == whole || Of("tmgis", []byte("keyv"), []byte("alue")) == whole {
		t.Error("a moved boundary is not covered")
	}
}

func TestSetFollowsChangesInAnyOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	records := map[byte]Sum{}
	var running Set
	for i := range 1000 {
		key := byte(random.IntN(50))
		if old, ok := records[key]; ok {
			running.Remove(old)
			delete(records, key)
		}
		if random.IntN(3) > 0 {
			records[key] = Of("b", []byte{key}, []byte{byte(i), byte(i >> 8)})
			running.Add(records[key])
		}
	}

	var found Set
	for _, sum := range records {
		found.Add(sum)
	}
	if err := found.Check(running); err != nil {
		t.Fatal(err)
	}

	found.Remove(1)
	err := found.Check(running)
	if err == nil || !strings.Contains(err.Error(), "were written") {
		t.Errorf("a missing record: %v", err)
	}

	found.Add(2)
	if found.Check(running) == nil {
		t.Error("a replaced record passes")
	}
}

func FuzzParseSet(f *testing.F) {
	for _, seed := range []string{"300:00c0ffee00c0ffee", "300:00C0ffee00c0ffee", "0300:00c0ffee00c0ffee", "1:1", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		set, err := ParseSet(text)
		if err == nil && set.String() != text {
			t.Fatalf("%q is taken for %s", text, set)
		}
		again, err := ParseSet(set.String())
		if err != nil || again != set {
			t.Fatalf("%s is read as %s: %v", set, again, err)
		}
	})
}
