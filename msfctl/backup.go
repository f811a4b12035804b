package msfctl

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/safefile"
)

// backupPrefix is how every backup file starts.
const backupPrefix = `{"msfc_backup":`

// savedBackup describes a backup that is on the disk.
type savedBackup struct {
	File   string `json:"file"`
	Bytes  int64  `json:"bytes"`
	SHA256 string `json:"sha256"`
}

func (t *tool) backupCommand() *cobra.Command {
	var saved savedBackup
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Save msfc's state to a file",
		Long: "Backup saves msfc's state, for msfc restore. The file holds a secret, so only its owner\n" +
			"can read it. It is written whole or not at all.",
		Args: positionalArgs(1, parsedValue(&saved.File, parseBackupFile)),
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			err := safefile.Write(saved.File, func(draft *os.File) error {
				return saved.download(cmd.Context(), c, draft)
			})
			if err != nil {
				return fmt.Errorf("%s was not written: %w", saved.File, err)
			}
			return printResult(t, cmd, saved, sentence("Saved %d bytes to %s.", saved.Bytes, saved.File))
		}),
	}
}

// download copies a backup to out, checks its digest, and records its size and sum.
func (s *savedBackup) download(ctx context.Context, c *client, out io.Writer) error {
	return c.stream(ctx, "/backup", nil, func(response *http.Response, body io.Reader) error {
		hash := sha256.New()
		size, err := io.Copy(io.MultiWriter(out, hash), body)
		if err != nil {
			return fmt.Errorf("the download was cut off after %d bytes: %w", size, err)
		}

		sum := hash.Sum(nil)
		if response.Header.Get(api.DigestHeader) != api.Digest(sum) {
			return fmt.Errorf("the %d bytes received do not match the server's digest", size)
		}
		s.Bytes = size
		s.SHA256 = hex.EncodeToString(sum)
		return nil
	})
}

// parseBackupFile refuses a path at which a backup would destroy anything but an earlier backup.
func parseBackupFile(path string) (string, error) {
	info, err := os.Lstat(path)
	isSpecial := err == nil && !info.Mode().IsRegular()
	if path == "-" || isSpecial {
		return "", fmt.Errorf("%s is not a regular file", path)
	}
	if holdsOtherData(path, backupPrefix) {
		return "", fmt.Errorf("%s exists, and is not a backup; choose another name, or remove it", path)
	}
	return config.Text(path)
}

// holdsOtherData reports whether a file starts with something else than a prefix.
func holdsOtherData(path, prefix string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()

	// A read error is ignored, because writing the backup will report a bad disk.
	start, _ := io.ReadAll(io.LimitReader(file, int64(len(prefix))))
	return len(start) > 0 && string(start) != prefix
}
