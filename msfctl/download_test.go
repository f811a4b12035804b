package msfctl

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/test/check"
)

func captureFile(packets int, ending pcapng.Ending) []byte {
	file := pcapng.NewFile("")
	for range packets {
		file.Write(pcapng.Packet{Time: time.Now(), Data: []byte("voice")})
	}
	file.Miss(3)
	file.Finish(ending)
	return file.Take()
}

func TestACaptureReplacesAFileOnlyWithAWholeOne(t *testing.T) {
	answers := make(chan []byte, 1)
	serve(t, func(w http.ResponseWriter, r *http.Request) {
		check.Equal(t, "the request", r.URL.String(), "/api/v1/tmgis/000100-001-01/capture?duration=10s&flow=2")
		_, _ = w.Write(<-answers)
	})
	dir := t.TempDir()
	path := filepath.Join(dir, "call.pcapng")
	capture := func(answer []byte, status int, wantFile []byte) string {
		t.Helper()
		answers <- answer
		output := run(t, status, "capture", "00010000F110", "--flow", "2", "--write", path)
		check.Equal(t, "the file", check.Must(os.ReadFile(path)), wantFile)
		check.Equal(t, "its mode", check.Must(os.Stat(path)).Mode(), 0o600)
		check.Equal(t, "the files", len(check.Must(os.ReadDir(dir))), 1)
		return output
	}

	good := captureFile(2, pcapng.Ending{})
	check.Contains(t, capture(good, success, good), "Packets: 2 recorded, 3 missed.")
	check.Contains(t, capture(good[:len(good)-1], failure, good), "was not written: the download was cut off after 2")
	check.Contains(t, capture([]byte("<html>a proxy's page</html>"), failure, good), "not pcapng")

	broke := pcapng.Ending{Why: "it\x1b broke", Failed: true}
	check.Contains(t, capture(captureFile(0, broke), failure, good), "was not written", `it\x1b broke`)
	shortened := captureFile(1, broke)
	check.Contains(t, capture(shortened, failure, shortened), "Saved", "the recording ended early")

	check.OK(t, os.WriteFile(path, []byte("my notes"), 0o600))
	check.Contains(t, run(t, badUsage, "capture", "00010000F110", "--write", path), "is not pcapng")
	check.Contains(t, run(t, badUsage, "capture", "00010000F110", "--write", dir), "not a regular file")
}
