package msfctl

import (
	"context"
	"fmt"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
)

// completionTimeout is short, because the operator's shell is blocked meanwhile.
const completionTimeout = 2 * time.Second

func completeFlag(cmd *cobra.Command, flag string, complete cobra.CompletionFunc) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, complete))
}

func completeFlagFrom(cmd *cobra.Command, flag string, choices ...string) {
	completeFlag(cmd, flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}

// completeFromAPI completes a word from one of the API's lists.
func completeFromAPI[T any](t *tool, path string, nameOf func(T) string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
		items, _ := searchList[T](cmd.Context(), t, path, typed) // A shell has no use for an error.
		var names []string
		for _, item := range items {
			names = append(names, escapeControls(nameOf(item)))
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}

// searchList returns the first page of the items that match a text.
func searchList[T any](ctx context.Context, t *tool, path, text string) ([]T, error) {
	t.timeout = min(t.timeout, completionTimeout)
	servers, err := t.newCluster()
	if err != nil {
		return nil, err
	}
	defer servers.close()
	leader, err := servers.leader(ctx)
	if err != nil {
		return nil, err
	}

	query := url.Values{"search": {text}, "limit": {fmt.Sprint(api.MaxLimit)}}
	var page api.Page[T]
	if err := leader.get(ctx, path, query, &page); err != nil {
		return nil, err
	}
	return page.Items, nil
}

// firstArgOnly restricts a completion to the first argument.
func firstArgOnly(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return complete(cmd, args, typed)
	}
}

func (t *tool) completeTMGI() cobra.CompletionFunc {
	return firstArgOnly(completeFromAPI(t, "/tmgis", func(item api.TMGI) string { return item.TMGI.String() }))
}

func (t *tool) completePeer() cobra.CompletionFunc {
	return completeFromAPI(t, "/peers", func(peer api.Peer) string { return peer.Host })
}

func (t *tool) completeTarget() cobra.CompletionFunc {
	return completeFromAPI(t, "/targets", func(target api.Target) string { return target.Name })
}

func (t *tool) completeUserPlane() cobra.CompletionFunc {
	return completeFromAPI(t, "/user-planes", func(node api.UserPlane) string { return node.Name })
}
