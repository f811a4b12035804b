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

var errEnded = errors.New("the program has ended")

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
	response, err := (&http.Transport{DialContext: d.host.Dial, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	succeeded := response.StatusCode == http.StatusOK || method == http.MethodPost && response.StatusCode/100 == 2
	if err == nil && !succeeded {
		err = fmt.Errorf("%s: %s", response.Status, strings.TrimSpace(string(body)))
	}
	return string(body), err
}

// Await waits until a page of the admin endpoint has status 200.
func (d *Daemon) Await(ctx context.Context, path string) error {
	for deadline := time.Now().Add(time.Minute); ; {
		_, err := d.Get(ctx, path)
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return d.failed(fmt.Errorf("%s: %w", path, err))
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		case <-d.Process.Done():
			err := errors.Join(errEnded, d.Process.Wait())
			d.Process = nil
			return d.failed(err)
		}
	}
}

// Read returns a page of JSON from a program's admin endpoint.
func Read[T any](ctx context.Context, d *Daemon, path string) (value T, err error) {
	page, err := d.Get(ctx, path)
	if err == nil {
		err = json.Unmarshal([]byte(page), &value)
	}
	return value, err
}

// Until reads a page of JSON until it is as wanted, and returns it.
func Until[T any](ctx context.Context, d *Daemon, path, what string, holds func(T) bool) (T, error) {
	return poll(d, what, func() (T, error) { return Read[T](ctx, d, path) }, holds)
}

// AwaitMetric waits until a series has a value.
func (d *Daemon) AwaitMetric(ctx context.Context, series string, want float64) error {
	_, err := poll(d, fmt.Sprint(series, " is ", want), func() (float64, error) {
		m, err := d.Metrics(ctx)
		return m[series], err
	}, func(got float64) bool { return got == want })
	return err
}

func poll[T any](d *Daemon, what string, read func() (T, error), holds func(T) bool) (T, error) {
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		value, err := read()
		if err == nil && holds(value) {
			return value, nil
		}
		if err != nil || time.Now().After(deadline) {
			return value, d.failed(errors.Join(fmt.Errorf("gave up waiting until %s: %+v", what, value), err))
		}
	}
}

// Metrics holds each series by its name and labels, as they are exposed.
type Metrics map[string]float64

// Metrics scrapes the program.
func (d *Daemon) Metrics(ctx context.Context) (Metrics, error) {
	page, err := d.Get(ctx, "/metrics")
	m := Metrics{}
	for line := range strings.Lines(page) {
		i := strings.LastIndexByte(line, ' ')
		if i > 0 && line[0] != '#' && err == nil {
			m[line[:i]], err = strconv.ParseFloat(strings.TrimSpace(line[i:]), 64)
		}
	}
	return m, err
}

// Engine returns the engine that msfu runs.
func (l *Lab) Engine(ctx context.Context) (string, error) { return l.MSFU.Engine(ctx) }

// Engine returns the engine that an msfu runs.
func (d *Daemon) Engine(ctx context.Context) (string, error) {
	m, err := d.Metrics(ctx)
	for series := range m {
		if label, ok := strings.CutPrefix(series, `msfu_engine_info{engine="`); ok {
			return strings.TrimSuffix(label, `"}`), nil
		}
	}
	return "", errors.Join(errors.New("msfu names no engine"), err)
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

func (d *Daemon) forward(ctx context.Context, outer net.Conn) {
	defer outer.Close()
	inner, err := d.host.Dial(ctx, "tcp", d.Admin.String())
	if err != nil {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var copies sync.WaitGroup
	for _, pair := range [][2]net.Conn{{inner, outer}, {outer, inner}} {
		copies.Go(func() {
			defer cancel()
			_, _ = io.Copy(pair[0], pair[1]) // Either side may hang up.
		})
	}
	<-ctx.Done()
	_ = inner.Close()
	_ = outer.Close() // They end the copies.
	copies.Wait()
}
