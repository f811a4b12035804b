package store

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
)

// markInterval is how often a state file that is in use is given a new time of modification.
const markInterval = 2 * time.Second

// LastUse returns about when an msfc last ran on the state file in a folder, or zero if that is not known.
// It must be called before [Open], which writes to the file.
func LastUse(dir string) time.Time {
	info, err := os.Stat(filepath.Join(dir, FileName))
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}

// KeepMarkingUse keeps [LastUse] true until ctx is done, also while nothing is stored.
func KeepMarkingUse(ctx context.Context, dir string) {
	for backoff.Sleep(ctx, markInterval) {
		// If this fails, the next start only takes the outage for a longer one.
		_ = os.Chtimes(filepath.Join(dir, FileName), time.Time{}, time.Now())
	}
}
