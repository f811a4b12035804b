package msfctl

import (
	"bufio"
	"bytes"
	"cmp"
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

// leastSilence is longer than the time between the server's signs of life.
const leastSilence = 30 * time.Second

func (t *tool) events() *cobra.Command {
	query := url.Values{}
	recent := 50
	follow := false
	cmd := &cobra.Command{
		Use: "events [TMGI]", Short: "Show what has happened, or follow it",
		Args: arguments(0, tmgiFilter(query)), ValidArgsFunction: t.tmgiNames(),
	}
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on until interrupted; JSON is then one event a line")
	cmd.Flags().Var(parsed(&recent, config.Number(0, api.MaxLimit)), "recent", "start with the last `N`")
	t.peerFilter(cmd, query)
	filter(cmd, query, "kind", "only those whose `KIND` starts so, such as bearer or leg_down")
	filter(cmd, query, "search", "only those with every word of this `TEXT`")
	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		query.Set("recent", fmt.Sprint(recent))
		if follow {
			return t.follow(cmd, c, query)
		}
		var page api.Page[api.Event]
		if err := c.get(cmd.Context(), "/events", query, &page); err != nil {
			return err
		}
		var rows table
		for _, e := range page.Items {
			rows.add(eventLine(e))
		}
		return show(t, cmd, page.Items, rows)
	})
	return cmd
}

func (t *tool) follow(cmd *cobra.Command, c *client, query url.Values) error {
	c.timeout = max(c.timeout, leastSilence)
	err := c.stream(cmd.Context(), "/events/stream", query, func(_ *http.Response, body io.Reader) error {
		lines := bufio.NewScanner(body)
		for lines.Scan() {
			data, isData := bytes.CutPrefix(lines.Bytes(), []byte("data: "))
			if !isData {
				continue
			}
			var e api.Event
			err := json.Unmarshal(data, &e)
			if err == nil && t.output == "json" {
				err = json.NewEncoder(cmd.OutOrStdout()).Encode(e)
			} else if err == nil {
				err = table{{eventLine(e)}}.write(cmd.OutOrStdout())
			}
			if err != nil {
				return err
			}
		}
		return fmt.Errorf("the stream has ended: %w", cmp.Or(lines.Err(), errors.New("the server closed it")))
	})
	if cmd.Context().Err() != nil {
		return nil
	}
	return err
}

func eventLine(e api.Event) string {
	about := []string{orBlank(e.TMGI), e.Target, e.UserPlane, e.Peer, e.User}
	if e.Flow != 0 {
		about[0] += fmt.Sprint("/", e.Flow)
	}
	subject := strings.Join(strings.Fields(strings.Join(about, " ")), " ")
	if subject != "" {
		subject += ": "
	}
	return fmt.Sprintf("%s  %-18s %s%s", e.Time.Local().Format(time.DateTime), e.Kind, subject, e.Text)
}
