package msfc

import (
	"context"
	"iter"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/target/core"
	"github.com/msf-gateway/msf/msfc/internal/target/mbmsgw"
	"github.com/msf-gateway/msf/msfc/internal/target/multicast"
	"github.com/msf-gateway/msf/msfc/internal/target/tunnel"
)

// targetTypes registers the types of target. A type whose Apply can fail must come before
// the other signalled ones, so that a reload which is refused has changed nothing.
func targetTypes() []target.Type {
	return []target.Type{
		tunnel.Type(),
		multicast.Type(),
		core.Type(),
		mbmsgw.Type(),
	}
}

// typeIndex returns the index in [targetTypes] of a type that is known.
func typeIndex(name string) int {
	return slices.IndexFunc(targetTypes(), func(t target.Type) bool { return slices.Contains(t.Names, name) })
}

// signalledTypes yields the configurations of the types that have a driver, with their indexes in [targetTypes].
func (c *Config) signalledTypes() iter.Seq2[int, target.SignalledConfig] {
	return func(yield func(int, target.SignalledConfig) bool) {
		for i, typeConfig := range c.types {
			signalled, ok := typeConfig.(target.SignalledConfig)
			if ok && !yield(i, signalled) {
				return
			}
		}
	}
}

// drivers holds the driver of each signalled type of target, while this msfc leads.
type drivers struct {
	env target.Environment
	// byType is keyed by the index in [targetTypes]. It does not change after openDrivers.
	byType map[int]target.Driver
}

func openDrivers(ctx context.Context, c *Config, env target.Environment) (*drivers, error) {
	d := &drivers{env: env, byType: map[int]target.Driver{}}
	for i, typeConfig := range c.signalledTypes() {
		driver, err := typeConfig.Apply(ctx, nil, env)
		if err != nil {
			d.close()
			return nil, err
		}
		d.byType[i] = driver
	}
	return d, nil
}

func (d *drivers) reconfigure(ctx context.Context, c *Config) error {
	for i, typeConfig := range c.signalledTypes() {
		if _, err := typeConfig.Apply(ctx, d.byType[i], d.env); err != nil {
			return err
		}
	}
	return nil
}

// attach returns the rules' settings, in which each signalled target has its network.
func (d *drivers) attach(settings bearer.Settings) bearer.Settings {
	settings.Targets = slices.Clone(settings.Targets)
	for i := range settings.Targets {
		t := &settings.Targets[i]
		if t.Signalled {
			d.byType[typeIndex(t.Type)].Attach(t)
		}
	}
	return settings
}

func (d *drivers) start(reports target.Reports) {
	for _, driver := range d.byType {
		driver.Start(reports)
	}
}

func (d *drivers) forget(name string) {
	for _, driver := range d.byType {
		driver.Forget(name)
	}
}

func (d *drivers) metrics() []prometheus.Collector {
	var all []prometheus.Collector
	for _, driver := range d.byType {
		all = append(all, driver.Metrics()...)
	}
	return all
}

func (d *drivers) close() {
	for _, driver := range d.byType {
		driver.Close()
	}
}
