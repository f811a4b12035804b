%% How an AS without the heartbeat feature shows its restarts, and what every answer holds.
-module(restarts).
-include_lib("diameter/include/diameter.hrl").
-export([run/0]).

-define(RESTART_COUNTER, 932).

run() ->
    as:set(#{features => 16#2}),
    #{'Origin-State-Id' := [Epoch], 'AVP' := [Counter]} = as:connect(#{'Origin-State-Id' => 5}),
    #diameter_avp{code = ?RESTART_COUNTER, vendor_id = 10415, is_mandatory = false, data = <<Epoch:32>>} = Counter,
    answers(Epoch),
    by_origin_state_id(),
    by_counter_in_cer(),
    path_failure().

%% TS 29.468 clauses 5.6.3 and 6.5.2.1.
answers(Epoch) ->
    Features = [#{'Vendor-Id' => 10415, 'Feature-List-ID' => 1, 'Feature-List' => 16#3F}],
    #{'Supported-Features' := Features, 'Restart-Counter' := [Epoch]} = as:ask(#{}),
    #{'Result-Code' := [5004], 'Supported-Features' := Features, 'Restart-Counter' := [Epoch]} =
        as:ask_anything(#{'MBMS-Bearer-Request' => [#{'MBMS-StartStop-Indication' => 3}]}).

%% TS 23.007 clause 17D.2.
by_origin_state_id() ->
    #{'TMGI' := [Tmgi], 'BMSC-Address' := [Address], 'BMSC-Port' := [Port]} = as:bearer(as:start([], [1])),
    reconnect(#{'Origin-State-Id' => 5}),
    {1, [Tmgi]} = as:allocate(0, [Tmgi]),
    as:disconnect(),
    as:step(away, io_lib:format("~s:~b", [inet:ntoa(Address), Port])),
    as:connect(#{'Origin-State-Id' => 6}),
    as:step(restarted).

%% TS 29.468 clauses 5.6.2 and 6.5.1.
by_counter_in_cer() ->
    reconnect(#{'Restart-Counter' => 1}),
    Tmgi = activate(),
    reconnect(#{'Restart-Counter' => 2}),
    {8, []} = as:allocate(0, [Tmgi]).

%% TS 29.468 clause 5.6.8.
path_failure() ->
    Tmgi = activate(),
    as:disconnect(),
    as:step(gone),
    as:connect(),
    #{'TMGI-Expiry' := [#{'TMGI' := [Tmgi]}]} = as:await(expiry).

activate() ->
    #{'TMGI' := [Tmgi], 'MBMS-Bearer-Result' := [1]} = as:bearer(as:start([], [1])),
    Tmgi.

reconnect(Avps) ->
    as:disconnect(),
    as:connect(Avps).
