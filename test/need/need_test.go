package need

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

// recorder stands in for a test, and records how it ended.
type recorder struct {
	testing.TB
	outcome string
}

func (r *recorder) Skip(...any)           { r.end("skipped") }
func (r *recorder) Fatalf(string, ...any) { r.end("failed") }

func (r *recorder) end(outcome string) {
	r.outcome = outcome
	runtime.Goexit()
}

func outcomeOf(t *testing.T, test func(testing.TB)) string {
	r := &recorder{TB: t, outcome: "passed"}
	var running sync.WaitGroup
	running.Go(func() { test(r) })
	running.Wait()
	return r.outcome
}

func TestAnUnmetNeedFailsOnlyInCI(t *testing.T) {
	unmet := func(tb testing.TB) { Met(tb, "root", errors.New("permission denied")) }
	met := func(tb testing.TB) { Met(tb, "root", nil) }

	t.Setenv("MSF_UNIT_ONLY", "")
	t.Setenv("CI", "")
	check.Equal(t, "unmet", outcomeOf(t, unmet), "skipped")
	t.Setenv("CI", "true")
	check.Equal(t, "unmet in CI", outcomeOf(t, unmet), "failed")
	check.Equal(t, "met in CI", outcomeOf(t, met), "passed")
	t.Setenv("MSF_UNIT_ONLY", "true")
	check.Equal(t, "met among unit tests", outcomeOf(t, met), "skipped")
}

func TestAMissingFolderIsListedAndAMissingFileFails(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "material")
	list := filepath.Join(t.TempDir(), "left-out")
	t.Setenv("MSF_SHARED", folder)
	t.Setenv("MSF_LEFT_OUT", list)
	t.Setenv("CI", "true")
	read := func(tb testing.TB) { Shared(tb, "vector.json") }

	check.Equal(t, "without the folder", outcomeOf(t, read), "skipped")
	check.OK(t, os.Mkdir(folder, 0o700))
	check.Equal(t, "without the file", outcomeOf(t, read), "failed")
	check.OK(t, os.WriteFile(filepath.Join(folder, "vector.json"), nil, 0o600))
	check.Equal(t, "with the file", outcomeOf(t, read), "passed")
	check.Equal(t, "the list", string(check.Must(os.ReadFile(list))), "test/need\t"+t.Name()+"\tvector.json\n")
}
