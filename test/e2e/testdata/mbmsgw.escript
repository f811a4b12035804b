#!/usr/bin/env escript
%%! +S 1 +sbwt none +sbwtdcpu none +sbwtdio none
%% An MBMS-GW on Erlang/OTP's diameter. It crashes on any request other than the one that it expects,
%% which are those that a scenario's Go test causes. It prints a line wherever the test must wait for it.
%% Clauses without a specification are those of TS 29.061.
%%
%%   mbmsgw.escript DICTIONARY ADDRESS SCENARIO
-module(mbmsgw).
-mode(compile).
-include_lib("diameter/include/diameter.hrl").
-export([main/1, peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-define(SGMB, 16777292).
-define(HOST, "mbmsgw.example.net").
-define(TIMEOUT_MS, 40000).
-define(NTP_OFFSET, 2208988800).
-define(CAPABILITIES_EXCHANGE, 257).
-define(RESTART_COUNTER, 932).
-define(START, 0).
-define(STOP, 1).
-define(UPDATE, 2).
-define(HEARTBEAT, 3).
-define(CELL_LIST, <<0:16, 16#00F110:24, 16#1A201:32>>).
-define(FEATURES, [#{'Vendor-Id' := 10415, 'Feature-List-ID' := 1, 'Feature-List' := 3}]).

main([Dictionary, Address, Scenario]) ->
    {ok, [Forms]} = diameter_make:codec({path, Dictionary}, [return, forms]),
    {ok, sgmb, Code} = compile:forms(Forms, [no_copt, no_ssa_opt]),
    {module, sgmb} = code:load_binary(sgmb, "sgmb", Code),
    register(main, self()),
    {ok, Ip} = inet:parse_address(Address),
    persistent_term:put(address, Ip),
    ok = logger:set_primary_config(level, warning),
    run(Scenario),
    say("all procedures passed").

run("procedures") ->
    boot(#{state_id => [1], counter => [1], features => [3], heartbeats => forbid}),
    say("listening"),

    Updated = start_and_update(),
    scheduled_bearer(),
    WithFEC = add_fec(Updated),
    only_cells(),
    refusals(),
    local_user_plane(),
    Second = restart_shown_by_counter(WithFEC),
    Third = restart_as_release_11(Second),
    Fourth = restart_not_shown(Third),
    user_plane_failures(Fourth);

%% This gateway waits for its MMEs. It has no heartbeat, and only its CEA has a counter (20.5a.10).
run("delayed") ->
    Settings = #{state_id => [], counter => [], features => [2], heartbeats => forbid},
    boot(Settings#{cea_counter => 1}),
    say("listening"),

    First = delayed_starts(),
    reboot(Settings#{cea_counter => 2}),
    say("listening"),
    Second = accept_reestablishment(First),
    WithROHC = add_rohc(Second),
    reboot(Settings#{cea_counter => 3, features => []}),
    cell_list_is_ignored(WithROHC),
    await_test().

%% Neither answer is sent before the AS has had its own, and the second start does not wait for the first (20.3.1).
delayed_starts() ->
    {Handler, #{'MBMS-Service-Area' := [<<0, 0:16>>], 'MBMS-Cell-List' := [?CELL_LIST]} = Start} = next(?START),
    say("the first start has come"),
    {Other, #{'MBMS-Service-Area' := [<<0, 7:16>>]}} = next(?START),
    await_test(),
    refuse(Other, 4121),
    await_test(),
    accept(Handler, Start),
    Start.

%% No update changes the compression (20.3.2).
add_rohc(#{'Session-Id' := Session} = Last) ->
    false = is_map_key('MBMS-HC-Indicator', Last),
    #{'Session-Id' := Session} = accept_next(?STOP),
    #{'MBMS-HC-Indicator' := [1]} = accept_next(?START).

%% Without its cells the session would cover the whole PLMN. It returns once a table gives their SAI.
cell_list_is_ignored(Last) ->
    #{'Session-Id' := Session} = accept_reestablishment(Last),
    #{'Session-Id' := Session} = accept_next(?STOP),
    say("the session is stopped"),
    #{'MBMS-Service-Area' := [<<0, 5:16>>]} = Start = accept_next(?START),
    false = is_map_key('MBMS-Cell-List', Start).

start_and_update() ->
    {Handler, Start} = next(?START),
    #{'Session-Id' := Session, 'TMGI' := [<<16#000100:24, 16#00F110:24>>], 'MBMS-Flow-Identifier' := [<<1:16>>],
      'MBMS-Service-Area' := [<<1, 1:16, 2:16>>], 'MBMS-Cell-List' := [?CELL_LIST], 'MBMS-HC-Indicator' := [1],
      'MBMS-Access-Indicator' := [1], '3GPP-SGSN-Address' := [<<198, 19, 0, 5>>],
      'MBMS-GW-UDP-Port-Indicator' := [1], 'MBMS-Time-To-Data-Transfer' := [<<0>>],
      'MBMS-Session-Duration' := [<<0:24>>],  % Always on (17.7.7).
      'MBMS-Data-Transfer-Start' := [Time], 'QoS-Information' := [QoS], m_bits := MBits} = Start,
    #{'QoS-Class-Identifier' := 65, 'Guaranteed-Bitrate-DL' := 64000, 'Max-Requested-Bandwidth-DL' := 64000,
      'Allocation-Retention-Priority' :=
          #{'Priority-Level' := 5, 'Pre-emption-Capability' := 0, 'Pre-emption-Vulnerability' := 1}} = QoS,
    #{915 := true, 922 := true, 628 := false} = MBits,  % Table 10, and 20.7.
    check_soon(Time),
    set(heartbeats, answer),
    accept(Handler, Start),

    #{'Session-Id' := Session, 'MBMS-Service-Area' := [<<0, 3:16>>], 'MBMS-Data-Transfer-Start' := [Later]} =
        Update = accept_next(?UPDATE),
    check_soon(Later),
    false = is_map_key('MBMS-Cell-List', Update),
    Update.

scheduled_bearer() ->
    #{'Session-Id' := Session, 'MBMS-Data-Transfer-Start' := [Time], 'MBMS-Time-To-Data-Transfer' := [<<255>>]} =
        accept_next(?START),
    true = abs(seconds_until(Time) - 1800) < 100,
    #{'Session-Id' := Session, 'MBMS-Data-Transfer-Start' := [Time]} = accept_next(?UPDATE),
    #{'Session-Id' := Session, 'MBMS-Flow-Identifier' := [<<2:16>>], 'MBMS-Data-Transfer-Stop' := [StopTime]} =
        accept_next(?STOP),
    check_soon(StopTime),
    say("the scheduled bearer is stopped").

%% No update changes a bit rate (20.3.2).
add_fec(#{'Session-Id' := Session}) ->
    #{'Session-Id' := Session} = accept_next(?STOP),
    #{'Session-Id' := New, 'QoS-Information' := [#{'Guaranteed-Bitrate-DL' := Rate}]} = Start = accept_next(?START),
    true = New /= Session,
    true = Rate > 64000,
    false = is_map_key('MBMS-Flags', Start),
    Start.

%% This gateway has agreed to cell lists, so the cells narrow SAI 0 (20.5a.12).
only_cells() ->
    #{'MBMS-Service-Area' := [<<0, 0:16>>], 'MBMS-Cell-List' := [?CELL_LIST]} = accept_next(?START),
    accept_next(?STOP),
    say("the bearer in a cell is stopped").

%% The area is unknown, and then resources are short (17.8).
refusals() ->
    lists:foreach(
        fun(Code) ->
            {Handler, #{'MBMS-Service-Area' := [<<0, 7:16>>]}} = next(?START),
            refuse(Handler, Code)
        end, [5123, 4121]).

local_user_plane() ->
    {Handler, Start} = next_start_after_refusals(),
    #{'Local-M1-Information' := [#{'MBMS-eNB-IP-Multicast-Address' := [{232, 1, 2, 3}],
                                   'M1-MBMS-GW-SSM-IP-Address' := [{192, 0, 2, 8}],
                                   'Common-Tunnel-Endpoint-Identifier' := [<<9:32>>]}]} = Start,
    Handler ! #{'Result-Code' => [2001], 'Supported-Features' => features()},
    accept_next(?STOP).

%% A start that has found no resources may be tried again (17.8.3).
next_start_after_refusals() ->
    case next(?START) of
        {Handler, #{'MBMS-Service-Area' := [<<0, 7:16>>]}} ->
            refuse(Handler, 4121),
            next_start_after_refusals();
        Other ->
            Other
    end.

restart_shown_by_counter(Last) ->
    set(counter, [2]),
    Heartbeat = #{'Session-Id' => diameter:session_id(?HOST), 'Destination-Host' => "msfc.example.net",
                  'Re-Auth-Request-Type' => 0, 'MBMS-StartStop-Indication' => [?HEARTBEAT],
                  'Origin-State-Id' => [2], 'Restart-Counter' => [2], 'Supported-Features' => features()},
    #{'Result-Code' := [2001], 'MBMS-StartStop-Indication' := [?HEARTBEAT], 'Restart-Counter' := [_],
      'Supported-Features' := ?FEATURES} = ask('RAR', Heartbeat),
    Start = accept_reestablishment(Last),
    say("the session is back"),
    Start.

%% Only Origin-State-Id shows this restart, and the answer to the start agrees to no feature (20.7).
restart_as_release_11(Last) ->
    reboot(#{state_id => [3], counter => [], features => [], heartbeats => ignore}),
    accept_reestablishment(Last),
    say("the session is back"),
    #{'MBMS-Service-Area' := [<<0, 4:16>>]} = Update = accept_next(?UPDATE),
    false = is_map_key('MBMS-Cell-List', Update),
    false = is_map_key('Restart-Counter', Update),
    Update.

%% Nothing shows this restart but an error that TS 23.007 17A.1 leaves open. From here on the gateway
%% claims the heartbeat, and ignores it.
restart_not_shown(#{'Session-Id' := Session} = Last) ->
    reboot(#{state_id => [], counter => [], features => [3], heartbeats => ignore}),
    {Handler, #{'Session-Id' := Session}} = next(?UPDATE),
    forget_ignored_heartbeats(),
    Handler ! #{'Result-Code' => [5012]},
    Start = accept_reestablishment(Last),
    receive heartbeat_ignored -> ok after ?TIMEOUT_MS -> error(no_heartbeat) end,
    say("the session is back"),
    Start.

forget_ignored_heartbeats() ->
    receive heartbeat_ignored -> forget_ignored_heartbeats() after 0 -> ok end.

%% The bearer that has a second leg returns as a re-establishment (TS 23.007 20.3.3.1), and the other ends.
user_plane_failures(OnlyOnLTE) ->
    WithSecondLeg = accept_next(?START),
    await_test(),
    report_user_plane_failure(WithSecondLeg),
    accept_reestablishment(WithSecondLeg),
    report_user_plane_failure(OnlyOnLTE).

report_user_plane_failure(#{'Session-Id' := Session}) ->
    LinkBroken = 5,
    #{'Session-Id' := Session, 'Result-Code' := 2001} =
        ask('STR', #{'Session-Id' => Session, 'Termination-Cause' => LinkBroken, 'Diagnostic-Info' => [1]}).

%% It has the flag, a new Session-Id, and the contents of the last request (TS 23.007 17A.1).
accept_reestablishment(Last) ->
    #{'MBMS-Flags' := [1]} = Start = accept_next(?START),
    true = maps:get('Session-Id', Start) /= maps:get('Session-Id', Last),
    Contents = ['TMGI', 'MBMS-Flow-Identifier', 'MBMS-Service-Area', 'QoS-Information', 'MBMS-Data-Transfer-Start'],
    true = maps:with(Contents, Start) == maps:with(Contents, Last),
    Start.

seconds_until(Time) -> (Time bsr 32) - ?NTP_OFFSET - os:system_time(second).

%% The time is near, and at the beginning of a synchronisation sequence of 80 ms.
check_soon(Time) ->
    true = abs(seconds_until(Time)) < 20,
    Milliseconds = (Time * 1000 + (1 bsl 31)) bsr 32,
    0 = (Milliseconds - ?NTP_OFFSET * 1000) rem 80.

%% The next request that is no heartbeat, with the process that waits to answer it.
next(Action) ->
    receive {rar, Handler, Request} ->
        #{'MBMS-StartStop-Indication' := [Action]} = Request,
        check_kind(Action, Request),
        {Handler, Request}
    after ?TIMEOUT_MS -> error({no_request, Action}) end.

check_kind(?START, Request) -> #{'Supported-Features' := ?FEATURES} = Request;
check_kind(?UPDATE, Request) -> #{'MBMS-Time-To-Data-Transfer' := [<<0>>]} = Request;  % 20.4.1.
check_kind(?STOP, Request) -> #{'TMGI' := [_]} = Request.

accept_next(Action) ->
    {Handler, Request} = next(Action),
    accept(Handler, Request),
    Request.

accept(Handler, #{'MBMS-StartStop-Indication' := [?START]}) ->
    Address = list_to_binary(tuple_to_list(persistent_term:get(address))),
    Handler ! #{'Result-Code' => [2001], 'Supported-Features' => features(),
                'MBMS-GGSN-Address' => [Address], 'MBMS-GW-UDP-Port' => [<<6000:16>>]};
accept(Handler, _) ->
    Handler ! #{'Result-Code' => [2001]}.

refuse(Handler, Code) ->
    Handler ! #{'Experimental-Result' => [#{'Vendor-Id' => 10415, 'Experimental-Result-Code' => Code}]}.

features() ->
    [#{'Vendor-Id' => 10415, 'Feature-List-ID' => 1, 'Feature-List' => Bits} || Bits <- persistent_term:get(features)].

say(Line) -> io:format("~s~n", [Line]).

%% The test writes a line once msfc has taken in all answers.
await_test() -> "go on\n" = io:get_line("").

set(Key, Value) -> persistent_term:put(Key, Value).

reboot(Settings) ->
    await_test(),
    ok = diameter:stop_service(gw),
    ok = diameter:stop(),  % It waits until the port is free.
    boot(Settings).

boot(#{state_id := StateID} = Settings) ->
    maps:foreach(fun set/2, Settings),
    ok = diameter:start(),
    ok = diameter:start_service(gw, [{'Origin-State-Id', ID} || ID <- StateID] ++ [
        {'Origin-Host', ?HOST}, {'Origin-Realm', "example.net"}, {'Vendor-Id', 0}, {'Product-Name', "OTP"},
        {'Supported-Vendor-Id', [10415]},
        {'Vendor-Specific-Application-Id', [[{'Vendor-Id', 10415}, {'Auth-Application-Id', [?SGMB]}]]},
        {decode_format, map}, {string_decode, false}, {strict_mbit, true},
        {application, [{dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
        {application, [{alias, sgmb}, {dictionary, sgmb}, {module, ?MODULE},
                       {answer_errors, callback}, {request_errors, callback}]}]),
    Hooks = [{message_cb, fun(Direction, Message) -> pass(Direction, Message, Counter) end}
             || #{cea_counter := Counter} <- [Settings]],
    {ok, _} = diameter:add_transport(gw, {listen, [
        {watchdog_config, [{okay, 0}]}, {transport_module, diameter_tcp},
        {transport_config, [{ip, persistent_term:get(address)}, {port, 3868}, {reuseaddr, true} | Hooks]}]}).

%% pass appends a Restart-Counter to the CEA on its way out, since diameter has no option for other AVPs there.
pass(ack, _, _) -> [];
pass(send, #diameter_packet{bin = Bytes}, Counter) -> pass(send, Bytes, Counter);
pass(send, <<1, Length:24, 0, ?CAPABILITIES_EXCHANGE:24, Rest/binary>>, Counter) ->
    Avp = <<?RESTART_COUNTER:32, 16#80, 16:24, 10415:32, Counter:32>>,
    [<<1, (Length + byte_size(Avp)):24, 0, ?CAPABILITIES_EXCHANGE:24, Rest/binary, Avp/binary>>];
pass(_, Message, _) -> [Message].

origin() -> #{'Origin-Host' => ?HOST, 'Origin-Realm' => "example.net"}.

ask(Command, Avps) ->
    Request = maps:merge(origin(), Avps#{'Destination-Realm' => "example.net", 'Auth-Application-Id' => ?SGMB}),
    #diameter_packet{errors = [], msg = [_ | Answer]} =
        diameter:call(gw, sgmb, [Command | Request], [{timeout, ?TIMEOUT_MS}]),
    Answer.

handle_request(#diameter_packet{errors = [], msg = ['RAR' | #{'Destination-Host' := <<?HOST>>} = Request]} = Packet,
               _, _) ->
    case {Request, persistent_term:get(heartbeats)} of
        {#{'MBMS-StartStop-Indication' := [?HEARTBEAT], 'Restart-Counter' := [_]}, answer} ->
            reply(Request, #{'Result-Code' => [2001], 'MBMS-StartStop-Indication' => [?HEARTBEAT]});
        {#{'MBMS-StartStop-Indication' := [?HEARTBEAT]}, ignore} ->
            main ! heartbeat_ignored,
            discard;
        {#{'MBMS-StartStop-Indication' := [?HEARTBEAT]}, _} ->
            fail("a heartbeat that is not agreed (20.2A)", Request);
        _ ->
            MBits = [{Code, M} || #diameter_avp{code = Code, is_mandatory = M} <- lists:flatten(Packet#diameter_packet.avps)],
            main ! {rar, self(), Request#{m_bits => maps:from_list(MBits)}},
            receive Avps -> reply(Request, Avps) end
    end;
handle_request(Packet, _, _) ->
    fail("a bad request", Packet).

reply(#{'Session-Id' := Session}, Avps) ->
    Answer = maps:merge(origin(), Avps#{'Session-Id' => Session, 'Restart-Counter' => persistent_term:get(counter)}),
    {reply, ['RAA' | Answer]}.

fail(What, Details) ->
    io:format("~s: ~p~n", [What, Details]),
    halt(1).

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.
pick_peer([Peer | _], _, _, _) -> {ok, Peer}.
prepare_request(Packet, _, _) -> {send, Packet}.
prepare_retransmit(Packet, _, _) -> {send, Packet}.
handle_answer(Packet, _, _, _) -> Packet.
handle_error(Reason, _, _, _) -> {error, Reason}.
