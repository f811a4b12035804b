package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"
)

const (
	// maxFileSize bounds a configuration and a table, and maxSmallFileSize a token, a key or certificates.
	maxFileSize      = 16 << 20
	maxSmallFileSize = 2 << 20
	// pipeTimeout is how long a pipe or a device may take to end. One that the shell passes on,
	// as /dev/stdin or /dev/fd/63, has shellPipeTimeout: its command may be fetching a secret.
	pipeTimeout      = 500 * time.Millisecond
	shellPipeTimeout = time.Minute
)

// ReadText returns a small text file as UTF-8 with LF line ends, however it was saved.
func ReadText(path string) ([]byte, error) {
	raw, err := readFile(path, maxSmallFileSize)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	text, problem := decodeText(raw, false)
	if problem != nil {
		return nil, fmt.Errorf("%s:%d: %s", path, problem.Line, problem.Text)
	}
	return text, nil
}

// ReadPEM parses a file with one of the parsers of the package certs. The error and the warnings begin
// with the file's name.
func ReadPEM[T any](path string, parse func([]byte) (T, []string, error)) (parsed T, warnings []string, err error) {
	raw, err := readFile(path, maxSmallFileSize)
	if err != nil {
		return parsed, nil, fmt.Errorf("%s: %w", path, err)
	}
	return parsePEM(path, raw, parse)
}

func parsePEM[T any](path string, raw []byte, parse func([]byte) (T, []string, error)) (T, []string, error) {
	parsed, warnings, err := parse(raw)
	if err != nil {
		return parsed, nil, fmt.Errorf("%s %w", path, err)
	}
	for i := range warnings {
		warnings[i] = path + " " + warnings[i]
	}
	return parsed, warnings, nil
}

// readFile reads a file of at most limit bytes. Its errors do not name the file, because the name may be a
// secret.
func readFile(path string, limit int64) (_ []byte, err error) {
	defer func() {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
	}()

	// Without O_NONBLOCK, opening a named pipe waits for ever for a writer.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	errTooLarge := fmt.Errorf("larger than the limit of %d MiB", limit>>20)
	if info.Size() > limit {
		return nil, errTooLarge
	}

	content := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	if info.Mode().IsRegular() {
		_, err = content.ReadFrom(io.LimitReader(file, limit+1))
	} else {
		err = readStream(content, file, info.Mode(), limit+1)
	}
	if int64(content.Len()) > limit {
		return nil, errTooLarge
	}
	return content.Bytes(), err
}

// readStream reads up to size bytes of a pipe or a device, which may never end.
func readStream(into *bytes.Buffer, file *os.File, mode fs.FileMode, size int64) error {
	name := file.Name()
	fromShell := name == "/dev/stdin" || strings.HasPrefix(name, "/dev/fd/") ||
		strings.HasPrefix(name, "/proc/self/fd/")
	timeout := pipeTimeout
	if fromShell {
		timeout = shellPipeTimeout
	}
	deadline := time.Now().Add(timeout)
	_ = file.SetReadDeadline(deadline) // A device that takes no deadline, such as /dev/zero, never blocks.

	for {
		n, err := into.ReadFrom(io.LimitReader(file, size))
		// A named pipe reads as empty until a writer opens it, and there is no event to wait for.
		awaitsWriter := n == 0 && err == nil && mode&fs.ModeNamedPipe != 0 && !fromShell
		timedOut := errors.Is(err, os.ErrDeadlineExceeded) || (awaitsWriter && time.Now().After(deadline))
		if timedOut {
			return fmt.Errorf("a pipe or a device that has not ended within the limit of %s; name a regular file",
				timeout)
		}
		if !awaitsWriter {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
}
