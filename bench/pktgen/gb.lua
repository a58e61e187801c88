-- Teaches each subscriber once from port 1, asks from port 0, and writes the counts as JSON.
--
-- Pktgen must have been started with the teaching pcap on port 1 and the requests on port 0, and
-- with the settings below in its environment. bench/pktgen/run does both.

local RAN, CORE = 0, 1
-- Pktgen reads the ports' counters once a second; RFC 2544 23 waits two more for the last frames.
local SETTLE_MS = 3000

local function setting(name)
    return assert(os.getenv("CAPCACHE_" .. name), "CAPCACHE_" .. name .. " is not set")
end

local function counters()
    local stats = pktgen.portStats(RAN .. "," .. CORE, "port")
    return stats[RAN], stats[CORE]
end

-- Sends `count` frames of a port's pcap, which repeats, at a percentage of the link's rate.
local function send(port, count, percent)
    local name = tostring(port)
    pktgen.set(name, "count", count)
    -- An lcore that serves both ports paces them by the first one's rate.
    pktgen.set("all", "rate", percent)
    pktgen.start(name)
    repeat
        pktgen.delay(100)
    until pktgen.isSending(name)[port] == "n"
    pktgen.delay(SETTLE_MS)
end

local function main()
    pktgen.screen("off")
    pktgen.pcap("all", "on")
    send(CORE, setting("SUBSCRIBERS"), setting("TEACH_RATE"))
    local ran, core = counters()
    local teaching, taught = core.opackets, ran.ipackets

    send(RAN, setting("REQUESTS"), setting("RATE"))
    ran, core = counters()
    local answers = ran.ipackets - taught
    local lost = teaching - taught + ran.opackets - answers - core.ipackets

    local out = assert(io.open(setting("RESULT"), "w"))
    out:write(string.format(
        '{"teaching": %d, "taught": %d, "requests": %d, "answers": %d, "forwarded": %d, "lost": %d}\n',
        teaching, taught, ran.opackets, answers, core.ipackets, lost))
    out:close()
end

-- An error would otherwise leave Pktgen waiting at its prompt.
local ok, cause = pcall(main)
if not ok then
    io.stderr:write("gb.lua: ", cause, "\n")
end
pktgen.quit()
