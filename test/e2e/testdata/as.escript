#!/usr/bin/env escript
%% An AS on Erlang/OTP's diameter. It goes through every MB2-C procedure, and crashes
%% on any answer other than the one it expects.
%%
%%   as.escript DICTIONARY HOST ADDRESS PORT [CERT KEY CA]
%%
%% The gateway must give it 6 TMGIs of 15 seconds, and send heartbeats.
-module(as).
-mode(compile).
-include_lib("diameter/include/diameter.hrl").
-export([main/1, peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-define(MB2, 16777335).
-define(UNKNOWN, <<16#ABCDEF:24, 16#00F110:24>>).
-define(TIMEOUT_MS, 40000).

main([Dictionary, Host, Address, Port | Tls]) ->
    {ok, [Forms]} = diameter_make:codec({path, Dictionary}, [return, forms]),
    {ok, mb2c, Code} = compile:forms(Forms, []),
    {module, mb2c} = code:load_binary(mb2c, "mb2c", Code),
    register(main, self()),
    persistent_term:put(host, Host),
    put(restarts, 1),
    connect(Host, Address, list_to_integer(Port), Tls),
    Counter = heartbeat(),
    [A, B] = tmgis(),
    bearers(A),
    later(B),
    receive {gnr, #{'Restart-Counter' := [Counter]} = Beat} when not is_map_key('TMGI-Expiry', Beat),
            not is_map_key('MBMS-Bearer-Event-Notification', Beat) -> ok
    after ?TIMEOUT_MS -> error(no_heartbeat) end,
    expiry(B),
    restart(),
    ok = diameter:stop_service(as),
    io:format("all procedures passed~n").

connect(Host, Address, Port, Tls) ->
    {ok, _} = application:ensure_all_started(ssl),
    ok = diameter:start(),
    ok = diameter:start_service(as, [
        {'Origin-Host', Host}, {'Origin-Realm', "example.net"}, {'Vendor-Id', 0}, {'Product-Name', "OTP"},
        {'Supported-Vendor-Id', [10415]},
        {'Vendor-Specific-Application-Id', [[{'Vendor-Id', 10415}, {'Auth-Application-Id', [?MB2]}]]},
        {decode_format, map}, {string_decode, false}, {strict_mbit, true},
        {application, [{dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
        {application, [{alias, mb2}, {dictionary, mb2c}, {module, ?MODULE}, {answer_errors, callback}]}]),
    true = diameter:subscribe(as),
    {ok, Ip} = inet:parse_address(Address),
    Security = case Tls of
        [] -> [];
        [Cert, Key, Ca] -> [{ssl_options, true}, {certfile, Cert}, {keyfile, Key}, {cacertfile, Ca},
                            {verify, verify_peer}, {server_name_indication, "msfc.example.net"}]
    end,
    {ok, _} = diameter:add_transport(as, {connect, [
        {connect_timer, 1000}, {transport_module, diameter_tcp}, {transport_config, [{raddr, Ip}, {rport, Port} | Security]}]}),
    receive #diameter_event{info = Info} when element(1, Info) == up -> ok
    after ?TIMEOUT_MS -> error(no_connection) end.

envelope() ->
    #{'Auth-Application-Id' => ?MB2, 'Auth-Session-State' => 1,
      'Origin-Host' => persistent_term:get(host), 'Origin-Realm' => "example.net"}.

ask(Operations) ->
    Request = maps:merge(envelope(), Operations#{
        'Session-Id' => diameter:session_id(persistent_term:get(host)), 'DRMP' => [3],
        'Destination-Realm' => "example.net", 'Destination-Host' => ["msfc.example.net"], 'Restart-Counter' => [get(restarts)],
        'Supported-Features' => #{'Vendor-Id' => 10415, 'Feature-List-ID' => 1, 'Feature-List' => 16#1F},
        'Proxy-Info' => [#{'Proxy-Host' => "proxy.example.net", 'Proxy-State' => "state"}]}),
    #diameter_packet{errors = [], msg = ['GAA' | Answer]} = diameter:call(as, mb2, ['GAR' | Request], [{timeout, ?TIMEOUT_MS}]),
    #{'Result-Code' := 2001, 'Origin-Host' := <<"msfc.example.net">>, 'Proxy-Info' := [#{'Proxy-State' := <<"state">>}]} = Answer,
    Answer.

heartbeat() ->
    #{'Supported-Features' := #{'Feature-List' := 16#3F}, 'Restart-Counter' := [Counter]} = ask(#{}),
    Counter.

allocate(Number, Refresh) ->
    #{'TMGI-Allocation-Response' := [#{'TMGI-Allocation-Result' := Result} = Response]} =
        ask(#{'TMGI-Allocation-Request' => [#{'TMGI-Number' => Number, 'TMGI' => Refresh}]}),
    {Result, maps:get('TMGI', Response, [])}.

release(Tmgis) ->
    [{Tmgi, Result} || #{'TMGI' := Tmgi, 'TMGI-Deallocation-Result' := Result}
        <- maps:get('TMGI-Deallocation-Response', ask(#{'TMGI-Deallocation-Request' => [#{'TMGI' => Tmgis}]}), [])].

tmgis() ->
    {16#11, [A, B, C, _, _, _] = All} = allocate(7, []),
    {16#09, [A]} = allocate(0, [A, ?UNKNOWN]),
    [{C, 1}, {?UNKNOWN, 4}] = release([C, ?UNKNOWN]),
    Rest = [{Tmgi, 1} || Tmgi <- lists:sort(All -- [C])],
    Rest = release([]),
    {8, []} = allocate(0, [A, B]),
    {1, Fresh} = allocate(2, []),
    Fresh.

qos(Qci, Priority) ->
    [#{'QoS-Class-Identifier' => [Qci], 'Max-Requested-Bandwidth-DL' => [64000], 'Guaranteed-Bitrate-DL' => [64000],
       'Allocation-Retention-Priority' => [#{'Priority-Level' => Priority}]}].

area(Sais) -> [<<(length(Sais) - 1), <<<<Sai:16>> || Sai <- Sais>>/binary>>].

start(Tmgi, Sais) ->
    #{'MBMS-StartStop-Indication' => 0, 'TMGI' => Tmgi, 'QoS-Information' => qos(65, 5), 'MBMS-Service-Area' => area(Sais)}.

act(Action, Tmgi, Flow) -> #{'MBMS-StartStop-Indication' => Action, 'TMGI' => [Tmgi], 'MBMS-Flow-Identifier' => [<<Flow:16>>]}.

results(#{'MBMS-Bearer-Response' := Responses}) -> [Result || #{'MBMS-Bearer-Result' := Result} <- Responses].

bearers(A) ->
    Cells = <<4095:16, <<<<16#00F110:24, Cell:32>> || Cell <- lists:seq(1, 4096)>>/binary>>,
    Combined = ask(#{
        'TMGI-Allocation-Request' => [#{'TMGI-Number' => 1}], 'TMGI-Deallocation-Request' => [#{'TMGI' => [?UNKNOWN]}],
        'MBMS-Bearer-Request' => [
            (start([A], [1]))#{'MB2U-Security' => [1]}, start([A], [1, 2]), start([A], [2]), start([?UNKNOWN], [1]),
            (start([], lists:seq(1, 256)))#{'MBMS-Cell-List' => [Cells]}]}),
    [1, 16#20, 1, 8, 1] = results(Combined),
    #{'TMGI-Allocation-Response' := [#{'TMGI' := [Spare], 'MBMS-Session-Duration' := [<<Seconds:17, 0:7>>]}],
      'TMGI-Deallocation-Response' := [#{'TMGI-Deallocation-Result' := 4}],
      'MBMS-Bearer-Response' := [
          #{'TMGI' := [A], 'MBMS-Flow-Identifier' := [<<1:16>>], 'MBMS-Session-Duration' := [_], 'MB2U-Security' := [0],
            'BMSC-Address' := [{192, 0, 2, 1}], 'BMSC-Port' := [Port]},
          _, #{'TMGI' := [A], 'MBMS-Flow-Identifier' := [<<2:16>>], 'BMSC-Port' := [OtherPort]}, _, #{'TMGI' := [Implicit]}]} = Combined,
    true = Seconds > 0 andalso Seconds =< 15 andalso Port /= OtherPort,
    [1, 16#80, 16#20, 1, 16#800, 1, 16#40, 1, 16#10] = results(ask(#{'MBMS-Bearer-Request' => [
        (act(2, A, 1))#{'QoS-Information' => qos(65, 2)}, (act(2, A, 1))#{'QoS-Information' => qos(66, 2)},
        (act(2, A, 1))#{'MBMS-Service-Area' => area([2])}, (act(2, A, 1))#{'MBMS-Service-Area' => area([3])}, act(2, A, 1),
        act(1, A, 1), act(1, A, 1), act(1, A, 2), act(1, A, 2)]})),
    [{A, 1}, {Spare, 1}, {Implicit, 1}] = release([A, Spare, Implicit]).

later(B) ->
    In = fun(Seconds) -> (start([B], [1]))#{'MBMS-Start-Time' => [calendar:system_time_to_universal_time(os:system_time(second) + Seconds, second)]} end,
    {1, [B]} = allocate(0, [B]),
    [16#400, 16#2001] = results(ask(#{'MBMS-Bearer-Request' => [In(3600), In(4)]})),
    receive {gnr, #{'MBMS-Bearer-Event-Notification' := Events}} ->
        [#{'TMGI' := B, 'MBMS-Flow-Identifier' := <<1:16>>, 'MBMS-Bearer-Event' := 2}] = Events
    after ?TIMEOUT_MS -> error(not_activated) end.

expiry(B) ->
    receive {gnr, #{'TMGI-Expiry' := Expiry} = Notification} ->
        [#{'TMGI' := [B]}] = Expiry,
        #{'MBMS-Bearer-Event-Notification' := [#{'TMGI' := B, 'MBMS-Bearer-Event' := 1, 'MBMS-Bearer-Event-Diagnostic-Info' := [0]}]} = Notification
    after ?TIMEOUT_MS -> error(not_expired) end,
    {8, []} = allocate(0, [B]).

restart() ->
    #{'MBMS-Bearer-Response' := [#{'TMGI' := [Tmgi], 'MBMS-Bearer-Result' := 1}]} = ask(#{'MBMS-Bearer-Request' => [start([], [1])]}),
    put(restarts, 2),
    {8, []} = allocate(0, [Tmgi]).

handle_request(#diameter_packet{errors = [], msg = ['GNR' | #{'Session-Id' := Session} = Notification]}, _, _) ->
    main ! {gnr, Notification},
    {reply, ['GNA' | (envelope())#{'Session-Id' => Session, 'Result-Code' => 2001}]};
handle_request(Packet, _, _) ->
    io:format("bad request: ~p~n", [Packet]),
    halt(1).

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.
pick_peer([Peer | _], _, _, _) -> {ok, Peer}.
prepare_request(Packet, _, _) -> {send, Packet}.
prepare_retransmit(Packet, _, _) -> {send, Packet}.
handle_answer(Packet, _, _, _) -> Packet.
handle_error(Reason, _, _, _) -> {error, Reason}.
