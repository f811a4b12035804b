package msfctl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/internal/safefile"
)

// standardOutput is the name by which --write means it.
const standardOutput = "-"

// interruptGrace is how long a download goes on after Ctrl-C. That brings in the packets that were on their
// way, and the next count of those that were missed.
const interruptGrace = 3 * api.CaptureKeepAlive / 4

// download holds the flags that capture and trace share.
type download struct {
	file     string
	duration time.Duration
}

// savedPackets describes a capture or a trace that is on the disk.
type savedPackets struct {
	File    string `json:"file"`
	Packets uint64 `json:"packets"`
	Missed  uint64 `json:"missed"`
	Bytes   int64  `json:"bytes"`
	// EndedEarly says why the file has less than the whole duration.
	EndedEarly string `json:"ended_early,omitempty"`
}

// addDownloadFlags adds --write and --duration to a command.
func addDownloadFlags(cmd *cobra.Command) *download {
	d := &download{duration: api.DefaultCaptureDuration}
	cmd.Flags().VarP(parsedValue(&d.file, parseCaptureFile), "write", "w",
		"the pcapng `FILE` to write, or - for the standard output")
	cobra.CheckErr(cmd.MarkFlagRequired("write"))
	duration := parsedValue(&d.duration, config.Duration(api.MinCaptureDuration, api.MaxCaptureDuration))
	cmd.Flags().Var(duration, "duration", "how long to record, as a `DURATION`; Ctrl-C ends it earlier")
	return d
}

// parseCaptureFile refuses a path at which a capture would destroy anything but an earlier capture.
func parseCaptureFile(path string) (string, error) {
	if path == standardOutput {
		return path, nil
	}
	info, err := os.Lstat(path)
	if err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a regular file; for a pipe, use --write -", path)
	}
	if holdsOtherData(path, pcapng.Magic) {
		return "", fmt.Errorf("%s exists, and is not pcapng; choose another name, or remove it", path)
	}
	return config.Text(path)
}

// saveDownload records from a route to where --write says. It adds the duration to the query.
func (t *tool) saveDownload(cmd *cobra.Command, c *client, d *download, path string, query url.Values) error {
	query.Set("duration", d.duration.String())
	if d.file == standardOutput {
		return d.pipe(cmd, c, path, query)
	}

	var summary pcapng.Summary
	err := safefile.Write(d.file, func(draft *os.File) (err error) {
		summary, err = d.receive(cmd, c, path, query, draft)
		if err == nil && summary.Ending.Failed && summary.Packets == 0 {
			return failureOf(summary)
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("%s was not written: %w", d.file, err)
	}

	saved := savedPackets{
		File:       d.file,
		Packets:    summary.Packets,
		Missed:     summary.Missed,
		Bytes:      summary.Bytes,
		EndedEarly: summary.Ending.Why,
	}
	printErr := printResult(t, cmd, saved, sentence("Saved %d bytes to %s.", saved.Bytes, saved.File))
	return errors.Join(printErr, failureOf(summary))
}

func (d *download) pipe(cmd *cobra.Command, c *client, path string, query url.Values) error {
	if isTerminal(cmd.OutOrStdout()) {
		return errors.New("pcapng is not for a terminal; pipe it into tshark -r -, or give --write a file")
	}
	summary, err := d.receive(cmd, c, path, query, cmd.OutOrStdout())
	// The reader has seen enough, as tshark has with -c.
	if errors.Is(err, unix.EPIPE) {
		return nil
	}
	return errors.Join(err, failureOf(summary))
}

func isTerminal(out io.Writer) bool {
	file, isFile := out.(*os.File)
	if !isFile {
		return false
	}
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}

// receive copies the file to out, and reports its progress on the standard error. An interrupt is no error,
// once the file has begun.
func (d *download) receive(
	cmd *cobra.Command, c *client, path string, query url.Values, out io.Writer,
) (summary pcapng.Summary, err error) {
	patient := *c
	patient.timeout = max(c.timeout, 2*api.CaptureKeepAlive)
	ctx, stop := withGrace(cmd.Context(), interruptGrace)
	defer stop()
	err = patient.stream(ctx, path, query, func(_ *http.Response, body io.Reader) (err error) {
		cmd.PrintErrf("Recording for %s. Press Ctrl-C to stop earlier.\n", d.duration)
		summary, err = pcapng.Copy(out, body)
		if err != nil {
			return fmt.Errorf("the download was cut off after %d packets: %w", summary.Packets, err)
		}
		return nil
	})
	if wasInterrupted(ctx, err) && summary.Bytes > 0 {
		summary.Ending.Why = "interrupted"
	} else if err != nil {
		return summary, err
	}

	if summary.Ending.Why != "" && !summary.Ending.Failed {
		cmd.PrintErrf("Ended early: %s.\n", escapeControls(summary.Ending.Why))
	}
	cmd.PrintErrf("Packets: %d recorded, %d missed.\n", summary.Packets, summary.Missed)
	return summary, nil
}

// withGrace returns a context that ends some time after its parent. The caller must call stop.
func withGrace(parent context.Context, grace time.Duration) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(parent))
	var watcher sync.WaitGroup
	watcher.Go(func() {
		select {
		case <-parent.Done():
			backoff.Sleep(ctx, grace)
			cancel(context.Cause(parent))
		case <-ctx.Done():
		}
	})
	return ctx, func() {
		cancel(nil)
		watcher.Wait()
	}
}

func wasInterrupted(ctx context.Context, err error) bool { return err != nil && ctx.Err() != nil }

// failureOf returns the fault that has ended a file, or nil.
func failureOf(summary pcapng.Summary) error {
	if !summary.Ending.Failed {
		return nil
	}
	return fmt.Errorf("the recording ended early: %s", escapeControls(summary.Ending.Why))
}
