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

// Restore makes a backup the configured state, and reports that on out. No msfc may be
// using that state. If there is a state already, it needs replace.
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

	var keptAs string
	if c.clustered() {
		err = c.withCluster(func(cluster *store.Cluster) error { return cluster.Restore(ctx, snapshot, replace) })
	} else {
		keptAs, err = snapshot.RestoreToFile(c.stateDir, replace)
	}
	if errors.Is(err, store.ErrOccupied) {
		return fmt.Errorf("%w; give --replace to replace it", err)
	}
	if err != nil {
		return err
	}

	tmgis, bearers := snapshot.Counts()
	report := fmt.Sprintf("restored %d TMGIs and %d bearers\n", tmgis, bearers)
	if keptAs != "" {
		report += fmt.Sprintf("the state that was there is kept as %s\n", keptAs)
	}
	_, err = io.WriteString(out, report)
	return err
}

// Migrate moves the state from state.dir to state.etcd, and says so on out.
func Migrate(ctx context.Context, c *Config, out io.Writer) error {
	if !c.clustered() {
		return errors.New("the configuration has no state.etcd to move the state to")
	}
	return c.withCluster(func(cluster *store.Cluster) error {
		snapshot, err := cluster.Migrate(ctx, c.stateDir)
		if err != nil {
			return err
		}
		tmgis, bearers := snapshot.Counts()
		_, err = fmt.Fprintf(out, "moved %d TMGIs and %d bearers to %s\n", tmgis, bearers, cluster)
		return err
	})
}

// withCluster connects to etcd for a command. It gives no host name, so that no standby redirects an AS
// to the command while that leads.
func (c *Config) withCluster(work func(*store.Cluster) error) error {
	cluster, err := store.Connect(c.etcd, store.Member{}, slog.New(slog.DiscardHandler))
	if err != nil {
		return fmt.Errorf("state.etcd: %w", err)
	}
	err = work(cluster)
	return errors.Join(err, cluster.Close())
}
