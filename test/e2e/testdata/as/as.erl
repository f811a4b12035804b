%% What the scenarios share: the connection, requests, notifications, and steps in turn with the Go test.
%% In the maps, an optional or repeated AVP is a list.
-module(as).
-include_lib("diameter/include/diameter.hrl").
-export([init/4, connect/0, connect/1, disconnect/0, set/1, ask/1, ask_anything/1, step/1, step/2]).
-export([allocate/2, release/1, bearer/1, results/1, start/2, act/3, qos/2, area/1, await/1, await_event/0]).
-export([peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-define(MB2, 16777335).
-define(CAPABILITIES_EXCHANGE, 257).
-define(RESTART_COUNTER, 932).
-define(TIMEOUT_MS, 40000).

init(Host, Address, Port, Tls) ->
    register(main, self()),
    {ok, _} = application:ensure_all_started(ssl),
    ok = diameter:start(),
    {ok, Ip} = inet:parse_address(Address),
    persistent_term:put(transport, [{raddr, Ip}, {rport, Port} | security(Tls)]),
    set(#{host => Host, features => 16#1B, counter => []}).

security([]) -> [];
security([Cert, Key, Ca]) ->
    [{ssl_options, true}, {certfile, Cert}, {keyfile, Key}, {cacertfile, Ca},
     {verify, verify_peer}, {server_name_indication, "msfc.example.net"}].

%% set changes what the AS says of itself: its host, its features, and its counter, which is [] or [Number].
set(Settings) -> maps:foreach(fun(Key, Value) -> persistent_term:put(Key, Value) end, Settings).

%% connect returns the CEA. The map may give the CER an Origin-State-Id and a Restart-Counter.
connect() -> connect(#{}).
connect(Avps) ->
    Capabilities = maps:to_list(maps:with(['Origin-State-Id'], Avps)),
    Hooks = [{message_cb, fun(Direction, Message) -> pass(Direction, Message, Counter) end}
             || #{'Restart-Counter' := Counter} <- [Avps]],
    %% A service that is started again under its old name would open its old transports too.
    Service = make_ref(),
    put(service, Service),
    ok = diameter:start_service(Service, Capabilities ++ [
        {'Origin-Host', persistent_term:get(host)}, {'Origin-Realm', "example.net"}, {'Vendor-Id', 0},
        {'Product-Name', "OTP"}, {'Supported-Vendor-Id', [10415]},
        {'Vendor-Specific-Application-Id', [[{'Vendor-Id', 10415}, {'Auth-Application-Id', [?MB2]}]]},
        {decode_format, map}, {string_decode, false}, {strict_mbit, true},
        {application, [{dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
        {application, [{alias, mb2}, {dictionary, mb2c}, {module, ?MODULE}, {answer_errors, callback}]}]),
    true = diameter:subscribe(Service),
    {ok, _} = diameter:add_transport(Service, {connect, [
        {connect_timer, 1000}, {transport_module, diameter_tcp},
        {transport_config, Hooks ++ persistent_term:get(transport)}]}),
    receive #diameter_event{info = {up, _, _, _, #diameter_packet{errors = [], msg = ['CEA' | Answer]}}} -> Answer
    after ?TIMEOUT_MS -> error(no_connection) end.

%% pass appends a Restart-Counter to the CER on its way out, since diameter has no option for other AVPs there.
pass(ack, _, _) -> [];
pass(send, #diameter_packet{bin = Bytes}, Counter) -> pass(send, Bytes, Counter);
pass(send, <<1, Length:24, 16#80, ?CAPABILITIES_EXCHANGE:24, Rest/binary>>, Counter) ->
    Avp = <<?RESTART_COUNTER:32, 16#80, 16:24, 10415:32, Counter:32>>,
    [<<1, (Length + byte_size(Avp)):24, 16#80, ?CAPABILITIES_EXCHANGE:24, Rest/binary, Avp/binary>>];
pass(_, Message, _) -> [Message].

disconnect() -> ok = diameter:stop_service(get(service)).

%% step tells the Go test how far the scenario has come, with a text, and waits until the test lets it go on.
step(Name) -> step(Name, "").
step(Name, Text) ->
    io:format("step ~s: ~s~n", [Name, Text]),
    "\n" = io:get_line("").

envelope() ->
    #{'Auth-Application-Id' => ?MB2, 'Auth-Session-State' => 1, 'Restart-Counter' => persistent_term:get(counter),
      'Origin-Host' => persistent_term:get(host), 'Origin-Realm' => "example.net"}.

%% ask_anything sends a GAR with some AVPs, and returns its GAA whatever the Result-Code is.
ask_anything(Avps) ->
    Common = (envelope())#{
        'Session-Id' => diameter:session_id(persistent_term:get(host)), 'DRMP' => [3],
        'Destination-Realm' => "example.net", 'Destination-Host' => ["msfc.example.net"],
        'Supported-Features' => [
            #{'Vendor-Id' => 10415, 'Feature-List-ID' => 1, 'Feature-List' => persistent_term:get(features)}],
        'Proxy-Info' => [#{'Proxy-Host' => "proxy.example.net", 'Proxy-State' => "state"}]},
    #diameter_packet{errors = [], msg = ['GAA' | Answer]} =
        diameter:call(get(service), mb2, ['GAR' | maps:merge(Common, Avps)], [{timeout, ?TIMEOUT_MS}]),
    #{'Origin-Host' := <<"msfc.example.net">>, 'Proxy-Info' := [#{'Proxy-State' := <<"state">>}]} = Answer,
    [] = unnamed(maps:remove('Failed-AVP', Answer)),
    Answer.

%% ask is ask_anything for a request that must be processed.
ask(Avps) -> #{'Result-Code' := [2001]} = ask_anything(Avps).

%% unnamed lists the AVPs that a grammar admits only as *[AVP].
unnamed(#{} = Group) -> maps:get('AVP', Group, []) ++ unnamed(maps:values(Group));
unnamed(Values) when is_list(Values) -> lists:flatmap(fun unnamed/1, Values);
unnamed(_) -> [].

%% allocate returns the TMGI-Allocation-Result and the TMGIs.
allocate(Number, Refresh) ->
    #{'TMGI-Allocation-Response' := [#{'TMGI-Allocation-Result' := [Result]} = Response]} =
        ask(#{'TMGI-Allocation-Request' => [#{'TMGI-Number' => Number, 'TMGI' => Refresh}]}),
    {Result, maps:get('TMGI', Response, [])}.

%% release returns each TMGI with its TMGI-Deallocation-Result.
release(Tmgis) ->
    Answer = ask(#{'TMGI-Deallocation-Request' => [#{'TMGI' => Tmgis}]}),
    [{Tmgi, Result} || #{'TMGI' := Tmgi, 'TMGI-Deallocation-Result' := [Result]}
        <- maps:get('TMGI-Deallocation-Response', Answer, [])].

%% bearer sends one MBMS-Bearer-Request, and returns its MBMS-Bearer-Response.
bearer(Request) ->
    #{'MBMS-Bearer-Response' := [Response]} = ask(#{'MBMS-Bearer-Request' => [Request]}),
    Response.

results(#{'MBMS-Bearer-Response' := Responses}) -> [Result || #{'MBMS-Bearer-Result' := [Result]} <- Responses].

%% start returns the MBMS-Bearer-Request for voice with ARP level 5. Tmgi is [] or a list of one.
start(Tmgi, Sais) ->
    #{'MBMS-StartStop-Indication' => 0, 'TMGI' => Tmgi, 'QoS-Information' => qos(65, 5),
      'MBMS-Service-Area' => area(Sais)}.

%% act returns the MBMS-Bearer-Request for a stop (1) or an update (2).
act(Action, Tmgi, Flow) ->
    #{'MBMS-StartStop-Indication' => Action, 'TMGI' => [Tmgi], 'MBMS-Flow-Identifier' => [<<Flow:16>>]}.

qos(Qci, Priority) ->
    [#{'QoS-Class-Identifier' => [Qci], 'Max-Requested-Bandwidth-DL' => [64000], 'Guaranteed-Bitrate-DL' => [64000],
       'Allocation-Retention-Priority' => [#{'Priority-Level' => Priority}]}].

area(Sais) -> [<<(length(Sais) - 1), <<<<Sai:16>> || Sai <- Sais>>/binary>>].

%% await returns the next GNR of a kind: heartbeat, event (without an expiry) or expiry.
await(Kind) ->
    receive {gnr, Kind, Notification} -> Notification
    after ?TIMEOUT_MS -> error({no_notification, Kind}) end.

%% await_event returns the only MBMS-Bearer-Event-Notification of the next GNR that has one, and no expiry.
await_event() ->
    #{'MBMS-Bearer-Event-Notification' := [Event]} = await(event),
    Event.

kind(#{'TMGI-Expiry' := _}) -> expiry;
kind(#{'MBMS-Bearer-Event-Notification' := _}) -> event;
kind(_) -> heartbeat.

handle_request(Packet, _, _) ->
    try
        #diameter_packet{errors = [], msg = ['GNR' | #{'Session-Id' := Session} = Notification]} = Packet,
        [] = unnamed(Notification),
        main ! {gnr, kind(Notification), Notification},
        {reply, ['GNA' | (envelope())#{'Session-Id' => Session, 'Result-Code' => [2001]}]}
    catch error:_ ->
        io:format("bad request: ~p~n", [Packet]),
        halt(1)
    end.

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.
pick_peer([Peer | _], _, _, _) -> {ok, Peer}.
prepare_request(Packet, _, _) -> {send, Packet}.
prepare_retransmit(Packet, _, _) -> {send, Packet}.
handle_answer(Packet, _, _, _) -> Packet.
handle_error(Reason, _, _, _) -> {error, Reason}.
