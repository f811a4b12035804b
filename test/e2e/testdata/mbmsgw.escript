#!/usr/bin/env escript
%%! +S 1 +sbwt none +sbwtdcpu none +sbwtdio none
%% An MBMS-GW on Erlang/OTP's diameter. It crashes on any request other than the one
%% that it expects, which are those that TestErlangAcceptsOurSGmb causes.
%%
%%   mbmsgw.escript DICTIONARY ADDRESS
-module(mbmsgw).
-mode(compile).
-include_lib("diameter/include/diameter.hrl").
-export([main/1, peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-define(SGMB, 16777292).
-define(HOST, "mbmsgw.example.net").
-define(TMGI, <<16#000100:24, 16#00F110:24>>).
-define(TIMEOUT_MS, 40000).

main([Dictionary, Address]) ->
    {ok, [Forms]} = diameter_make:codec({path, Dictionary}, [return, forms]),
    {ok, sgmb, Code} = compile:forms(Forms, []),
    {module, sgmb} = code:load_binary(sgmb, "sgmb", Code),
    register(main, self()),
    {ok, Ip} = inet:parse_address(Address),
    persistent_term:put(address, list_to_binary(tuple_to_list(Ip))),
    persistent_term:put(restarts, 1),
    listen(Ip),
    io:format("listening~n"),
    #{'Restart-Counter' := [Counter]} = next(3),

    #{'Session-Id' := Session, 'TMGI' := [?TMGI], 'MBMS-Flow-Identifier' := [<<1:16>>], 'MBMS-Service-Area' := [<<1, 1:16, 2:16>>],
      'MBMS-Cell-List' := [<<0:16, 16#00F110:24, 16#1A201:32>>], 'MBMS-HC-Indicator' := [1], 'MBMS-Access-Indicator' := [1],
      '3GPP-SGSN-Address' := [<<198, 19, 0, 5>>], 'MBMS-GW-UDP-Port-Indicator' := [1], 'MBMS-Time-To-Data-Transfer' := [<<0>>],
      'MBMS-Session-Duration' := [<<Seconds:17, 0:7>>], 'Restart-Counter' := [Counter],
      'QoS-Information' := [#{'QoS-Class-Identifier' := 65, 'Guaranteed-Bitrate-DL' := 64000, 'Max-Requested-Bandwidth-DL' := 64000,
          'Allocation-Retention-Priority' := #{'Priority-Level' := 5, 'Pre-emption-Capability' := 0, 'Pre-emption-Vulnerability' := 1}}]} = next(0),
    true = Seconds > 3500 andalso Seconds =< 3600,
    #{'Session-Id' := Session, 'MBMS-Service-Area' := [<<0, 3:16>>]} = Update = next(2),
    false = is_map_key('MBMS-Cell-List', Update),
    #{'Session-Id' := Session, 'MBMS-Session-Duration' := [_]} = next(2),
    #{'Session-Id' := Later, 'MBMS-Data-Transfer-Start' := [Start], 'MBMS-Time-To-Data-Transfer' := [<<255>>]} = next(0),
    true = abs((Start bsr 32) - 2208988800 - os:system_time(second) - 1800) < 100,
    #{'Session-Id' := Later, 'TMGI' := [?TMGI], 'MBMS-Flow-Identifier' := [<<2:16>>]} = next(1),

    %% A higher counter says that the first session is lost.
    persistent_term:put(restarts, 2),
    #{'MBMS-StartStop-Indication' := [3], 'Restart-Counter' := [Counter]} =
        ask('RAR', #{'Session-Id' => diameter:session_id(?HOST), 'Destination-Host' => "msfc.example.net", 'Re-Auth-Request-Type' => 0,
                     'MBMS-StartStop-Indication' => 3, 'Restart-Counter' => [2]}),
    #{'Session-Id' := Session, 'MBMS-Flags' := [1], 'MBMS-Service-Area' := [<<0, 3:16>>]} = next(0),
    #{'Session-Id' := Session} = ask('STR', #{'Session-Id' => Session, 'Termination-Cause' => 4, 'Diagnostic-Info' => [1]}),
    io:format("all procedures passed~n").

listen(Ip) ->
    ok = diameter:start(),
    ok = diameter:start_service(gw, [
        {'Origin-Host', ?HOST}, {'Origin-Realm', "example.net"}, {'Vendor-Id', 0}, {'Product-Name', "OTP"}, {'Supported-Vendor-Id', [10415]},
        {'Vendor-Specific-Application-Id', [[{'Vendor-Id', 10415}, {'Auth-Application-Id', [?SGMB]}]]},
        {decode_format, map}, {string_decode, false}, {strict_mbit, true},
        {application, [{dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
        {application, [{alias, sgmb}, {dictionary, sgmb}, {module, ?MODULE}, {answer_errors, callback}, {request_errors, callback}]}]),
    {ok, _} = diameter:add_transport(gw, {listen, [
        {watchdog_config, [{okay, 0}]}, {transport_module, diameter_tcp}, {transport_config, [{ip, Ip}, {port, 3868}]}]}).

%% The next request that is no heartbeat, unless one is wanted.
next(Action) ->
    receive {rar, #{'MBMS-StartStop-Indication' := Got} = Request} when Got /= 3; Action == 3 ->
        Action = Got,
        Request
    after ?TIMEOUT_MS -> error({no_request, Action}) end.

origin() -> #{'Origin-Host' => ?HOST, 'Origin-Realm' => "example.net"}.

ask(Command, Avps) ->
    Request = maps:merge(origin(), Avps#{'Destination-Realm' => "example.net", 'Auth-Application-Id' => ?SGMB}),
    #diameter_packet{errors = [], msg = [_ | #{'Result-Code' := 2001} = Answer]} = diameter:call(gw, sgmb, [Command | Request], [{timeout, ?TIMEOUT_MS}]),
    Answer.

handle_request(#diameter_packet{errors = [], msg = ['RAR' | #{'Session-Id' := Session, 'Destination-Host' := <<?HOST>>} = Request]}, _, _) ->
    Answer = (origin())#{'Session-Id' => Session, 'Result-Code' => 2001, 'Restart-Counter' => [persistent_term:get(restarts)]},
    Reply = case Request of
        #{'MBMS-StartStop-Indication' := 0} -> Answer#{'MBMS-GGSN-Address' => [persistent_term:get(address)], 'MBMS-GW-UDP-Port' => [<<6000:16>>]};
        _ -> Answer
    end,
    {eval, {reply, ['RAA' | Reply]}, fun() -> main ! {rar, Request} end};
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
