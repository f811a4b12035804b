package dropwatch

import "time"

const (
	// minDrops is how many drops make a series a fault. A stray one is none.
	minDrops = 5
	// hold is how long after its last drop a series ends.
	hold = 2 * time.Second
)

// Series counts drops that follow one another closely. Its zero value has had none.
type Series struct {
	drops uint64
	last  time.Time
}

// Add takes the drops since the last call, which may be none. It reports whether [Series.IsFault] has changed.
func (s *Series) Add(drops uint64, now time.Time) (changed bool) {
	wasFault := s.IsFault()
	if drops > 0 {
		s.drops += drops
		s.last = now
	} else if now.Sub(s.last) >= hold {
		s.drops = 0
	}
	return s.IsFault() != wasFault
}

// IsFault reports whether there have been enough drops to matter.
func (s *Series) IsFault() bool { return s.drops >= minDrops }

// IsOver reports whether only a new drop can change anything.
func (s *Series) IsOver() bool { return s.drops == 0 }
