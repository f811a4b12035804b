package msfctl

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
)

const backupStart = `{"msfc_backup":`

// saved describes a backup that is on the disk.
type saved struct {
	File   string `json:"file"`
	Bytes  int64  `json:"bytes"`
	SHA256 string `json:"sha256"`
}

func (t *tool) backup() *cobra.Command {
	var s saved
	return &cobra.Command{
		Use: "backup FILE", Short: "Save msfc's state to a file",
		Long: "Backup saves msfc's state, for msfc restore. The file holds a secret, so only its owner\n" +
			"can read it. It is written whole or not at all.",
		Args: arguments(1, parsed(&s.File, parseBackupFile)),
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			err := writeWhole(s.File, func(file io.Writer) error {
				return c.stream(cmd.Context(), "/backup", nil, func(response *http.Response, body io.Reader) (err error) {
					sum := sha256.New()
					if s.Bytes, err = io.Copy(io.MultiWriter(file, sum), body); err != nil {
						return fmt.Errorf("cut off after %d bytes: %w", s.Bytes, err)
					}
					s.SHA256 = fmt.Sprintf("%x", sum.Sum(nil))
					if response.Header.Get(api.DigestHeader) != api.Digest(sum.Sum(nil)) {
						return fmt.Errorf("the %d bytes that came do not have the server's digest", s.Bytes)
					}
					return nil
				})
			})
			if err != nil {
				return fmt.Errorf("%s is not written: %w", s.File, err)
			}
			return show(t, cmd, s, table{{fmt.Sprintf("Saved %d bytes to %s.", s.Bytes, s.File)}})
		}),
	}
}

// parseBackupFile refuses what a rename would destroy: anything but an earlier backup.
func parseBackupFile(path string) (string, error) {
	info, err := os.Lstat(path)
	if path == "-" || err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a regular file", path)
	}
	if file, err := os.Open(path); err == nil {
		defer file.Close()
		start, _ := io.ReadAll(io.LimitReader(file, int64(len(backupStart))))
		if len(start) > 0 && string(start) != backupStart { // Writing reports a bad disk.
			return "", fmt.Errorf("%s is there, and is not a backup; choose another name, or remove it", path)
		}
	}
	return config.Text(path)
}

// writeWhole replaces a file with one of mode 0600, or else leaves it as it was.
func writeWhole(path string, fill func(io.Writer) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	file, err := os.CreateTemp(dir.Name(), ".msfctl-*")
	if err != nil {
		return err
	}
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err = cmp.Or(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return dir.Sync()
}
