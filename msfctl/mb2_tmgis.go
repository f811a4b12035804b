package msfctl

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

// outcome is what an MB2 answer says of one TMGI or bearer.
type outcome struct {
	TMGI    tmgimap.TMGI `json:"tmgi"`
	Flow    *uint16      `json:"flow,omitempty"`
	Address string       `json:"address,omitempty"`
	// Lifetime is in seconds.
	Lifetime int    `json:"lifetime,omitempty"`
	Result   string `json:"result"`
	// FEC and ROHC say whether each request for them was granted.
	FEC  []string `json:"fec,omitempty"`
	ROHC []string `json:"rohc,omitempty"`
}

func (o outcome) lifetime() string { return orBlank(time.Duration(o.Lifetime) * time.Second) }

func (s *server) allocate() *cobra.Command {
	var refresh []tmgimap.TMGI
	var count uint32
	cmd := &cobra.Command{Use: "allocate [COUNT]", Short: "Allocate TMGIs, one by default, or refresh them", ValidArgsFunction: cobra.NoFileCompletions}
	cmd.Args = arguments(0, parsed(&count, config.Number[uint32](1, mb2.MaxTMGIs)))
	cmd.Flags().Var(listed(&refresh, mb2.MaxTMGIs, tmgimap.Parse), "refresh", "extend these `TMGIS`")
	cmd.RunE = s.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
		if count == 0 && len(refresh) == 0 {
			count = 1
		}
		granted, err := c.Allocate(ctx, count, refresh...)
		if len(granted.TMGIs) == 0 {
			return err
		}
		outcomes := []outcome{}
		rows := table{{"TMGI", "HEX", "LIFETIME"}}
		for _, tmgi := range granted.TMGIs {
			o := outcome{TMGI: tmgi, Lifetime: int(granted.Lifetime.Seconds()), Result: mb2.AllocationSuccess.String()}
			outcomes = append(outcomes, o)
			rows.add(tmgi.String(), tmgi.Hex(), o.lifetime())
		}
		if err != nil {
			err = fmt.Errorf("only %d of %d were granted, and the rest refused: %s", len(outcomes), int(count)+len(refresh), granted.Result&^mb2.AllocationSuccess)
		}
		return errors.Join(err, show(s.tool, cmd, outcomes, rows))
	})
	return cmd
}

func (s *server) release() *cobra.Command {
	var tmgis []tmgimap.TMGI
	cmd := &cobra.Command{Use: "release TMGI...", Short: "Release TMGIs, and end their bearers", ValidArgsFunction: cobra.NoFileCompletions}
	every := cmd.Flags().Bool("all", false, "release all that this peer holds")
	cmd.Args = func(_ *cobra.Command, args []string) error {
		// An empty list means "all" on the wire, so it must never come about by accident.
		if *every == (len(args) > 0) {
			return errors.New("give either TMGIs or --all")
		}
		for _, text := range args {
			if err := listed(&tmgis, mb2.MaxTMGIs, tmgimap.Parse).Set(text); err != nil {
				return err
			}
		}
		return nil
	}
	cmd.RunE = s.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
		a, err := c.Do(ctx, mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: tmgis}})
		if err != nil {
			return err
		}
		outcomes := []outcome{}
		rows := table{{"TMGI", "RESULT"}}
		for _, r := range a.Deallocations {
			outcomes = append(outcomes, outcome{TMGI: r.TMGI, Result: r.Result.String()})
			rows.add(r.TMGI.String(), r.Result.String())
			if r.Result != mb2.DeallocationSuccess {
				err = &mb2.RefusedError[mb2.DeallocationResult]{Result: r.Result}
			}
		}
		return errors.Join(err, show(s.tool, cmd, outcomes, rows))
	})
	return cmd
}
