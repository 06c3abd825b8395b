"""Why an estimate moved between two vintages of the data, value by value."""

from srtm._workflows.news.call import news
from srtm._workflows.news.result import News

__all__ = ["News", "news"]
