package msfc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/msf-gateway/msf/msfc/internal/store"
)

// Restore makes a backup the configured state, and says so on out. No msfc may be
// using that state, and only with replace may there be one.
func Restore(ctx context.Context, c *Config, backup string, replace bool, out io.Writer) error {
	file, err := os.Open(backup)
	if err != nil {
		return err
	}
	defer file.Close()
	snapshot, err := store.ReadBackup(file, c.rules.Local.ServiceIDs)
	if err != nil {
		return fmt.Errorf("%s: %w", backup, err)
	}
	var kept string
	if c.clustered() {
		err = c.withCluster(func(cluster *store.Cluster) error { return cluster.Restore(ctx, snapshot, replace) })
	} else {
		kept, err = snapshot.Into(c.stateDir, replace)
	}
	if errors.Is(err, store.ErrOccupied) {
		return fmt.Errorf("%w; give --replace to replace it", err)
	} else if err != nil {
		return err
	}
	tmgis, bearers := snapshot.Counts()
	_, err = fmt.Fprintf(out, "restored %d TMGIs and %d bearers\n", tmgis, bearers)
	if kept != "" && err == nil {
		_, err = fmt.Fprintf(out, "the state that was there is kept as %s\n", kept)
	}
	return err
}

// Migrate moves the state from state.dir to state.etcd, and says so on out.
func Migrate(ctx context.Context, c *Config, out io.Writer) error {
	if !c.clustered() {
		return errors.New("the configuration has no state.etcd to move the state to")
	}
	return c.withCluster(func(cluster *store.Cluster) error {
		snapshot, err := cluster.Migrate(ctx, c.stateDir)
		if err == nil {
			tmgis, bearers := snapshot.Counts()
			_, err = fmt.Fprintf(out, "moved %d TMGIs and %d bearers to %s\n", tmgis, bearers, cluster)
		}
		return err
	})
}

// withCluster names no host, so that standbys redirect nobody to a command.
func (c *Config) withCluster(work func(*store.Cluster) error) error {
	cluster, err := store.Connect(c.etcd, store.Member{}, slog.New(slog.DiscardHandler))
	if err != nil {
		return fmt.Errorf("state.etcd: %w", err)
	}
	return errors.Join(work(cluster), cluster.Close())
}
