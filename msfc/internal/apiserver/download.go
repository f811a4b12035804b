package apiserver

import (
	"context"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/pcapng"
)

const (
	// maxDownloads bounds the captures and traces in progress. One user gets at most half.
	maxDownloads = 8
	// downloadInterval is how often a client is sent the packets that have been collected.
	downloadInterval = 50 * time.Millisecond
)

// download is a pcapng file that is sent while it is being recorded: a capture or a trace.
type download struct {
	// action is "capture" or "trace". With event, it describes the operator's act.
	action string
	event  api.Event
	// subject says what is recorded, for the file's comment.
	subject  string
	duration time.Duration
	// start switches the recording on. Its error becomes the response. After a success, record is always called.
	start func(context.Context, *api.Event, *pcapng.File) (recordFunc, error)
}

// recordFunc fills a file until its context ends, and then switches the recording off. If it returns earlier,
// it says why.
type recordFunc func(context.Context) pcapng.Ending

func (r *request) captureDuration() time.Duration {
	parse := config.Duration(api.MinCaptureDuration, api.MaxCaptureDuration)
	return queryParam(r, "duration", parse, api.DefaultCaptureDuration)
}

// serveDownload records a file and sends it. The term is nil for a recording that a standby can make too.
func (s *server) serveDownload(w http.ResponseWriter, r *request, term *Term, d download) error {
	if err := r.validate(); err != nil {
		return err
	}
	if r.Method == http.MethodHead {
		w.Header().Set("Content-Type", api.CaptureContentType)
		return nil
	}
	user := daemon.CallerOf(r.Context()).Name
	if !s.downloads.tryAcquire(user) {
		why := fmt.Sprintf("user %s has their share of the %d captures and traces that may run at once, "+
			"which is half at most; wait for one to end", user, maxDownloads)
		return newHTTPError(http.StatusTooManyRequests, why)
	}
	defer s.downloads.release(user)

	file := pcapng.NewFile(fmt.Sprintf("A %s of %s, by %s", d.action, d.subject, s.Status().Host))
	var record recordFunc
	start := func(ctx context.Context, event *api.Event) (err error) {
		record, err = d.start(ctx, event, file)
		return err
	}
	if err := s.runChange(r, term, d.action, d.event, start); err != nil {
		return err
	}

	name := fmt.Sprintf("%s-%s.pcapng", d.action, time.Now().UTC().Format("20060102T150405Z"))
	w.Header().Set("Content-Type", api.CaptureContentType)
	w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
	s.recordAndSend(w, r, file, record, d.duration)
	return nil
}

// recordAndSend returns when the recording is switched off, whatever becomes of the client.
func (s *server) recordAndSend(
	w http.ResponseWriter, r *request, file *pcapng.File, record recordFunc, duration time.Duration,
) {
	ctx, cancel := context.WithTimeout(r.Context(), duration)
	defer cancel()
	var ending pcapng.Ending
	recorded := make(chan struct{})
	go func() {
		defer close(recorded)
		ending = record(ctx)
	}()

	cutShort := s.sendUntil(recorded, w, r, file)
	cancel()
	<-recorded
	switch {
	case cutShort != nil:
		ending = pcapng.Ending{Why: cutShort.Error(), Failed: !errors.Is(cutShort, errFileFull)}
	case r.Context().Err() != nil:
		ending = pcapng.Ending{Why: "msfc is stopping", Failed: true} // Or the client has gone, and reads no more.
	}
	file.Finish(ending)
	writeChunk(w, file.Take())
}

var errFileFull = fmt.Errorf("the file has reached the limit of %d MiB", pcapng.MaxFileBytes>>20)

// sendUntil sends the file as it grows. It returns an error if the recording must end before it is done.
func (s *server) sendUntil(done <-chan struct{}, w http.ResponseWriter, r *request, file *pcapng.File) error {
	ticker := time.NewTicker(downloadInterval)
	defer ticker.Stop()
	var lastProgress time.Time
	for {
		if time.Since(lastProgress) >= api.CaptureKeepAlive/2 {
			lastProgress = time.Now()
			file.WriteProgress()
		}
		// A reload may have removed the user, or changed their role.
		caller, err := s.Admin.Identify(r.Request)
		if err != nil || caller.Role < daemon.Administrator {
			return errors.New("the user is no longer an administrator")
		}
		blocks := file.Take()
		if len(blocks) > 0 && !writeChunk(w, blocks) {
			return errors.New("the client does not read")
		}
		if file.IsFull() {
			return errFileFull
		}

		select {
		case <-done:
			return nil
		case <-ticker.C:
		}
	}
}
