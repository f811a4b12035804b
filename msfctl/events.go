package msfctl

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
)

// minStreamTimeout is longer than the time between the keep-alives that the server sends on a stream.
const minStreamTimeout = 30 * time.Second

func (t *tool) eventsCommand() *cobra.Command {
	query := url.Values{}
	cmd := &cobra.Command{
		Use:               "events [TMGI]",
		Short:             "Show recent events, or follow them as they happen",
		Args:              positionalArgs(0, tmgiFilterValue(query)),
		ValidArgsFunction: t.completeTMGI(),
	}
	recent := 50
	follow := cmd.Flags().BoolP("follow", "f", false, "continue until interrupted; JSON is then one event per line")
	cmd.Flags().Var(parsedValue(&recent, config.Number(0, api.MaxLimit)), "recent", "start with the last `N` events")
	t.addPeerFilter(cmd, query)
	addFilterFlag(cmd, query, "kind", "only those whose kind starts with this `KIND`, such as bearer or leg_down")
	addFilterFlag(cmd, query, "search", "only those that contain every word of this `TEXT`")

	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		query.Set("recent", fmt.Sprint(recent))
		if *follow {
			return t.followEvents(cmd, c, query)
		}
		var page api.Page[api.Event]
		if err := c.get(cmd.Context(), "/events", query, &page); err != nil {
			return err
		}
		var rows table
		for _, event := range page.Items {
			rows.add(eventLine(event))
		}
		return printResult(t, cmd, page.Items, rows)
	})
	return cmd
}

func (t *tool) followEvents(cmd *cobra.Command, c *client, query url.Values) error {
	c.timeout = max(c.timeout, minStreamTimeout)
	err := c.stream(cmd.Context(), "/events/stream", query, func(_ *http.Response, body io.Reader) error {
		return t.printEventStream(cmd.OutOrStdout(), body)
	})
	if cmd.Context().Err() != nil {
		return nil // An interrupt is the normal way to stop following.
	}
	return err
}

// printEventStream prints server-sent events. The end of the stream is an error.
func (t *tool) printEventStream(out io.Writer, stream io.Reader) error {
	lines := bufio.NewScanner(stream)
	for lines.Scan() {
		data, isData := bytes.CutPrefix(lines.Bytes(), []byte("data: "))
		if !isData {
			continue
		}
		var event api.Event
		if err := json.Unmarshal(data, &event); err != nil {
			return err
		}
		if err := t.printEvent(out, event); err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("the stream has ended: %w", err)
	}
	return errors.New("the stream has ended: the server closed it")
}

func (t *tool) printEvent(out io.Writer, event api.Event) error {
	if t.output == "json" {
		return json.NewEncoder(out).Encode(event)
	}
	return table{{eventLine(event)}}.write(out)
}

func eventLine(event api.Event) string {
	bearer := blankIfZero(event.TMGI)
	if event.Flow != 0 {
		bearer += fmt.Sprint("/", event.Flow)
	}
	names := strings.Join([]string{bearer, event.Target, event.UserPlane, event.Peer, event.User}, " ")
	subject := strings.Join(strings.Fields(names), " ") // This closes the gaps that absent names leave.
	if subject != "" {
		subject += ": "
	}
	return fmt.Sprintf("%s  %-18s %s%s", event.Time.Local().Format(time.DateTime), event.Kind, subject, event.Text)
}
