package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

var errExited = errors.New("the program has exited")

// Get returns the body of a page of the admin endpoint, if its status is 200.
func (d *Daemon) Get(ctx context.Context, path string) (string, error) {
	return d.request(ctx, http.MethodGet, path, "")
}

// post sends JSON to the admin endpoint.
func (d *Daemon) post(ctx context.Context, path, content string) error {
	if _, err := d.request(ctx, http.MethodPost, path, content); err != nil {
		return fmt.Errorf("%s: %w", d.Name, err)
	}
	return nil
}

func (d *Daemon) request(ctx context.Context, method, path, content string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, "http://"+d.Admin.String()+path, strings.NewReader(content))
	if err != nil {
		return "", err
	}
	transport := &http.Transport{DialContext: d.host.Dial, DisableKeepAlives: true}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()

	body, err := io.ReadAll(response.Body)
	if err != nil {
		return string(body), err
	}
	postAccepted := method == http.MethodPost && response.StatusCode/100 == 2
	if response.StatusCode != http.StatusOK && !postAccepted {
		return string(body), fmt.Errorf("%s: %s", response.Status, strings.TrimSpace(string(body)))
	}
	return string(body), nil
}

// Await waits until a page of the admin endpoint has status 200.
func (d *Daemon) Await(ctx context.Context, path string) error {
	deadline := time.Now().Add(time.Minute)
	for {
		_, err := d.Get(ctx, path)
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return d.errorWithLog(fmt.Errorf("%s: %w", path, err))
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		case <-d.Process.Done():
			err := errors.Join(errExited, d.Process.Wait())
			d.Process = nil
			return d.errorWithLog(err)
		}
	}
}

// Read returns a page of JSON from a program's admin endpoint.
func Read[T any](ctx context.Context, d *Daemon, path string) (T, error) {
	var value T
	page, err := d.Get(ctx, path)
	if err != nil {
		return value, err
	}
	err = json.Unmarshal([]byte(page), &value)
	return value, err
}

// Until reads a page of JSON until the condition holds, and returns the page. what describes
// the condition, for the error after a timeout.
func Until[T any](ctx context.Context, d *Daemon, path, what string, holds func(T) bool) (T, error) {
	read := func() (T, error) { return Read[T](ctx, d, path) }
	return poll(d, what, read, holds)
}

// AwaitMetric waits until a series has a value.
func (d *Daemon) AwaitMetric(ctx context.Context, series string, want float64) error {
	read := func() (float64, error) {
		metrics, err := d.Metrics(ctx)
		return metrics[series], err
	}
	isWanted := func(got float64) bool { return got == want }
	_, err := poll(d, fmt.Sprint(series, " is ", want), read, isWanted)
	return err
}

// poll reads a value until the condition holds, a read fails, or 30 seconds have passed.
func poll[T any](d *Daemon, what string, read func() (T, error), holds func(T) bool) (T, error) {
	deadline := time.Now().Add(30 * time.Second)
	for {
		value, err := read()
		if err == nil && holds(value) {
			return value, nil
		}
		if err != nil || time.Now().After(deadline) {
			gaveUp := fmt.Errorf("gave up waiting until %s: %+v", what, value)
			return value, d.errorWithLog(errors.Join(gaveUp, err))
		}
		time.Sleep(25 * time.Millisecond) // Each read costs the program some milliseconds of CPU.
	}
}

// Metrics holds each series by its name and labels, as they are exposed.
type Metrics map[string]float64

// Metrics scrapes the program.
func (d *Daemon) Metrics(ctx context.Context) (Metrics, error) {
	metrics := Metrics{}
	page, err := d.Get(ctx, "/metrics")
	if err != nil {
		return metrics, err
	}
	for line := range strings.Lines(page) {
		space := strings.LastIndexByte(line, ' ')
		if space <= 0 || strings.HasPrefix(line, "#") {
			continue
		}
		series := line[:space]
		metrics[series], err = strconv.ParseFloat(strings.TrimSpace(line[space:]), 64)
		if err != nil {
			return metrics, err
		}
	}
	return metrics, nil
}

// Engine returns the engine that msfu runs.
func (l *Lab) Engine(ctx context.Context) (string, error) { return l.MSFU.Engine(ctx) }

// Engine returns the engine that an msfu runs.
func (d *Daemon) Engine(ctx context.Context) (string, error) {
	metrics, err := d.Metrics(ctx)
	for series := range metrics {
		if label, ok := strings.CutPrefix(series, `msfu_engine_info{engine="`); ok {
			return strings.TrimSuffix(label, `"}`), nil
		}
	}
	return "", errors.Join(errors.New("msfu has no metric msfu_engine_info"), err)
}

// Expose returns a loopback address of this machine that leads to a program's admin
// endpoint, until the lab is closed.
func (l *Lab) Expose(d *Daemon) (string, error) {
	if l.Loopback != nil {
		return d.Admin.String(), nil
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var group sync.WaitGroup
	group.Go(func() {
		for {
			outer, err := listener.Accept()
			if err != nil {
				return
			}
			group.Go(func() { d.forward(ctx, outer) })
		}
	})
	l.Defer(func() error {
		defer group.Wait()
		cancel()
		return listener.Close()
	})
	return listener.Addr().String(), nil
}

// forward copies a connection to the admin endpoint and back, until either side hangs up.
func (d *Daemon) forward(ctx context.Context, outer net.Conn) {
	defer outer.Close()
	inner, err := d.host.Dial(ctx, "tcp", d.Admin.String())
	if err != nil {
		return
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	relay := func(to, from net.Conn) {
		defer cancel()
		_, _ = io.Copy(to, from) // Either side may hang up.
	}
	var copies sync.WaitGroup
	copies.Go(func() { relay(inner, outer) })
	copies.Go(func() { relay(outer, inner) })
	<-ctx.Done()

	// Closing the connections ends the copy that still runs.
	_ = inner.Close()
	_ = outer.Close()
	copies.Wait()
}
